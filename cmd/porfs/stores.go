package main

import (
	"context"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// parseStore reads a STORE argument.
func (g *globals) parseStore(arg string) (location.Location, error) {
	loc, err := location.Parse(arg, g.endpoint)
	if err != nil {
		return loc, usageError{err}
	}
	return loc, nil
}

func (g *globals) openStores(ctx context.Context, addresses []string) (*backend.Pool, error) {
	var members []*backend.Member
	for _, address := range addresses {
		loc, err := g.parseStore(address)
		if err != nil {
			return nil, err
		}
		store, err := loc.Open(ctx)
		if err != nil {
			return nil, err
		}
		members = append(members, store)
	}
	return backend.NewPool(members...), nil
}

// manifestStores opens the stores that a manifest names, or those given in their place.
func (g *globals) manifestStores(ctx context.Context, m *audit.Manifest, given []string) (*backend.Pool, error) {
	if len(given) == 0 {
		return g.openStores(ctx, m.Stores)
	} else if len(given) != len(m.Stores) {
		return nil, usagef("the volume has %s; name all of them in order, or none", ui.Count(len(m.Stores), "store"))
	}
	return g.openStores(ctx, given)
}
