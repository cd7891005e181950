package session

import (
	"context"
	"errors"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend"
)

// ProbeStores looks for a piece in each store, which needs no key. It catches a
// mistyped address. A store that is down or empty for now gets only a warning.
func ProbeStores(ctx context.Context, stores *backend.Pool, log zerolog.Logger) error {
	found := errors.New("found")
	for slot := range stores.Len() {
		store := stores.At(slot)
		switch err := store.List(ctx, "segments/", "", func(backend.Object) error { return found }); {
		case errors.Is(err, backend.ErrNoStore):
			return store.Blame(err)
		case !errors.Is(err, found):
			log.Warn().Err(err).Str("store", store.Name).Msg("no piece was found; check the address")
		}
	}
	return nil
}
