package backend_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

func TestLargeUploadsTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, large, release := fault.New(fault.Memory()), make([]byte, 1<<20), make(chan struct{})
		store.SetHook(func(_ context.Context, op fault.Op) error {
			if op.Len == len(large) {
				<-release
			}
			return nil
		})
		m := backend.NewMember("test", store)
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				if err := m.Put(t.Context(), fmt.Sprint(i), large); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		if store.Ops() != 12 {
			t.Errorf("%d uploads are under way", store.Ops())
		}
		storetest.Check(t, m.Put(t.Context(), "head", []byte("small")))
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		storetest.Is(t, m.Put(ctx, "unwanted", large), context.Canceled)
		close(release)
		wg.Wait()
		if store.Ops() != 21 {
			t.Errorf("%d uploads were made", store.Ops())
		}
	})
}
