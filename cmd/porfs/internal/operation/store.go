package operation

import (
	"context"
	"fmt"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// A StoreList is the result of ListStores.
type StoreList struct {
	Stores      []audit.StoreStatus `json:"stores"`
	SpareStores int                 `json:"spare_stores"`
}

// ListStores returns the status of each store, with its full address.
var ListStores = define("store list", func(_ context.Context, s *session.Session, _ None, _ Progress) (StoreList, error) {
	status, err := s.Auditor.Summary()
	if err != nil {
		return StoreList{}, err
	}
	if stores := s.State.Stores(); len(stores) == len(status.Stores) { // unless one has just joined or left
		for nth, loc := range stores {
			status.Stores[nth].Name = loc.String()
		}
	}
	return StoreList{status.Stores, status.SpareStores}, nil
})

// ReplaceArgs are the arguments of ReplaceStore.
type ReplaceArgs struct {
	Slot    int
	Address string
}

// ReplaceStore puts an empty store in the place of another, and rebuilds the pieces there.
var ReplaceStore = define("store replace", func(ctx context.Context, s *session.Session, args ReplaceArgs, show Progress) (*audit.Status, error) {
	loc, err := location.Parse(args.Address, "")
	if err == nil {
		err = s.Volume.ReplaceStore(ctx, args.Slot, loc)
	}
	if err != nil {
		return nil, err
	}
	show(ui.Step{Note: fmt.Sprintf("store %d is now %s; if this is interrupted, 'porfs repair' fills it in", args.Slot, loc.Name())})
	status, err := s.Auditor.Repair(ctx, SegmentProgress(show))
	if err != nil {
		return status, err
	}
	return withLocksExtended(ctx, s, status, show)
})
