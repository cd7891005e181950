package anchor

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

func (f *fixture) guarded(trust time.Duration) *backend.Member {
	return f.machine().Guard(backend.NewMember("store", f.stores[0]), trust)
}

func TestEmptyPlaceIsNeitherWrittenToNorBelieved(t *testing.T) {
	ctx, f := t.Context(), created(t, 1)
	m, held := f.guarded(0), storetest.Contents(t, f.stores[0])
	storetest.Is(t, errOf(m.Read(ctx, "missing", 0, make([]byte, 1))), backend.ErrNotFound)

	f.remove(storetest.Names(t, f.stores[0], "", "")...)
	for _, err := range []error{
		m.Put(ctx, "a", nil), m.Create(ctx, "a", nil), m.Delete(ctx, "a"), errOf(m.Read(ctx, "a", 0, make([]byte, 1))),
		m.List(ctx, "", "", func(backend.Object) error { return nil }),
	} {
		storetest.Is(t, err, ErrAbsent)
		storetest.Is(t, err, backend.ErrNoStore)
	}
	if left := storetest.Names(t, f.stores[0], "", ""); len(left) > 0 {
		t.Errorf("the empty place holds %q", left)
	}

	// One head shows that the store is there, and only damaged.
	name := copyName(firstHead.Number.name(), 0)
	f.put(name, held[name])
	storetest.Check(t, m.Put(ctx, "a", nil))
}

func TestAnotherVolumesStoreIsNotWrittenTo(t *testing.T) {
	f := created(t, 1)
	f.stores[0] = created(t, 1).stores[0]
	storetest.Is(t, f.guarded(0).Put(t.Context(), "a", nil), ErrOtherVolume)
	storetest.Is(t, errOf(f.guarded(0).Read(t.Context(), "a", 0, make([]byte, 1))), backend.ErrNotFound)

	f.remove("config.0", "config.1", "config.2") // its heads are not this volume's either
	storetest.Is(t, f.guarded(0).Put(t.Context(), "a", nil), ErrAbsent)
}

func TestOneLookServesTheWritesOfAMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := created(t, 1)
		m, before := f.guarded(time.Second), f.stores[0].Ops()
		for range 10 {
			storetest.Check(t, m.Put(t.Context(), "a", nil))
		}
		if ops := f.stores[0].Ops() - before; ops != 10+Copies {
			t.Errorf("10 writes took %d requests", ops)
		}
		f.remove(storetest.Names(t, f.stores[0], "", "")...)
		time.Sleep(time.Second)
		storetest.Is(t, m.Put(t.Context(), "a", nil), ErrAbsent)
	})
}

func TestHeadIsNeverWrittenOverAnother(t *testing.T) {
	ctx, f := t.Context(), created(t, 2)
	a, twin := f.machine(), Head{secondHead.Number, []byte("twin")}
	f.stores[1].SetHook(refusing)
	storetest.Check(t, a.WriteHead(ctx, secondHead))
	f.stores[1].SetHook(nil)

	storetest.Is(t, a.WriteHead(ctx, twin), ErrHeadTaken) // though the other store took it
	for _, fault := range a.Check(ctx, twin, true) {
		if fault.Slot != 0 || fault.Damaged || fault.Repaired {
			t.Errorf("found %+v", fault)
		}
	}
	storetest.Check(t, a.DeleteCopies(ctx, twin.Number, func(body []byte) bool { return string(body) == "twin" }))
	wantNewest(t, a, false, secondHead)
	if places := list(t, a).Places(twin.Number); len(places) != 1 {
		t.Errorf("the number is in %v", places)
	}
}

func refusing(context.Context, fault.Op) error { return backend.ErrDenied }
