package fault_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

var errInjected = errors.New("injected")

func TestMemory(t *testing.T) {
	storetest.Run(t, func(*testing.T) backend.Store { return fault.Memory() })
	storetest.CreateRace(t, fault.Memory())
}

func TestStore(t *testing.T) {
	storetest.Run(t, func(*testing.T) backend.Store { return fault.New(fault.Memory()) })
}

func TestCloneIsIndependent(t *testing.T) {
	m := fault.Memory()
	storetest.Check(t, m.Put(t.Context(), "a", []byte("old")))
	clone := m.Clone()
	storetest.Check(t, m.Put(t.Context(), "a", []byte("new")))
	storetest.Want(t, clone, "a", []byte("old"))
}

func TestHooks(t *testing.T) {
	ctx, m := t.Context(), fault.Memory()
	s := fault.New(m)
	s.SetHook(func(_ context.Context, op fault.Op) error {
		return map[int]error{1: errInjected, 2: fault.After(errInjected), 6: errInjected}[op.N]
	})
	storetest.Is(t, s.Put(ctx, "refused", nil), errInjected)
	storetest.Is(t, s.Put(ctx, "unacknowledged", nil), errInjected)
	storetest.Check(t, s.Put(ctx, "deleted", nil))
	storetest.Check(t, s.Create(ctx, "left", []byte("abc")))
	storetest.Is(t, s.Delete(ctx, "deleted", "left"), errInjected)
	if got := storetest.Names(t, m, "", ""); !slices.Equal(got, []string{"left", "unacknowledged"}) || s.Ops() != 6 {
		t.Errorf("%d operations left %q", s.Ops(), got)
	}

	s.SetSpoiler(func(_ fault.Op, data []byte) int { data[0] = 'X'; return 2 })
	storetest.Want(t, s, "left", []byte("Xb"))
	storetest.Want(t, m, "left", []byte("abc"))
}
