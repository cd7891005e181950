package backend_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/dir"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

func TestMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		weak := fault.New(fault.Memory())
		pool := backend.NewPool(backend.NewMember("good", fault.Memory()), backend.NewMember("weak", weak))
		put := func(spare, wantSkipped int) error {
			t.Helper()
			skipped, err := pool.Most(t.Context(), spare, func(ctx context.Context, _ int, m *backend.Member) error {
				return m.Put(ctx, "a", nil)
			})
			if skipped != wantSkipped {
				t.Fatalf("skipped %d stores, want %d", skipped, wantSkipped)
			}
			return err
		}
		weak.SetHook(failing(errSilent))
		storetest.Says(t, put(0, 1), "weak: no answer")
		storetest.Check(t, put(1, 1))

		// Once it is known to be down, a store that never answers holds no one up.
		weak.SetHook(func(ctx context.Context, _ fault.Op) error { <-ctx.Done(); return ctx.Err() })
		storetest.Check(t, put(1, 1))

		weak.SetHook(nil)
		storetest.Check(t, put(1, 0))
		if pool.At(1).Meter.Down() {
			t.Error("a store that answered still counts as down")
		}
	})
}

func TestBlameNamesAStoreOnce(t *testing.T) {
	path := t.TempDir()
	fromAdapter := dir.New(path).Put(t.Context(), "../outside", nil)
	for _, name := range []string{path, "another name"} {
		m := backend.NewMember(name, dir.New(path))
		for _, cause := range []error{errSilent, fromAdapter, errors.Join(errSilent, fromAdapter)} {
			err := m.Blame(fmt.Errorf("again: %w", m.Blame(cause)))
			storetest.Is(t, err, cause)
			if got := strings.Count(err.Error(), name); got != 1 {
				t.Errorf("%q names the store %d times", err, got)
			}
		}
		storetest.Check(t, m.Blame(nil))
	}
	// A name that only happens to be in the text does not count.
	storetest.Says(t, backend.NewMember("answer", fault.Memory()).Blame(errSilent), "answer: no answer")
}
