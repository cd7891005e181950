package anchor

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

var secondHead = Head{Number{1, 2}, []byte("second")}

func list(t *testing.T, a *Anchor) *Listing {
	t.Helper()
	l, err := a.ListHeads(t.Context(), Number{})
	storetest.Check(t, err)
	return l
}

func wantNewest(t *testing.T, a *Anchor, fallBack bool, want Head) {
	t.Helper()
	if got, err := list(t, a).Newest(t.Context(), fallBack); err != nil || got.Number != want.Number || !bytes.Equal(got.Body, want.Body) {
		t.Fatalf("the newest head is %v, %.20q (%v), want %v", got.Number, got.Body, err, want.Number)
	}
}

func wantFaults(t *testing.T, got, want []Fault) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("found %+v, want %+v", got, want)
	}
}

func TestHeadsAreOrderedByEpochFirst(t *testing.T) {
	ctx, f := t.Context(), created(t, 1)
	a, last := f.machine(), Head{Number{16, 3}, make([]byte, maxHeadSize)}
	for _, h := range []Head{last, {Number{9, 1000}, nil}, secondHead} {
		storetest.Check(t, a.WriteHead(ctx, h))
	}
	f.put("heads/notes", nil)
	wantNewest(t, a, false, last)
	storetest.Says(t, a.WriteHead(ctx, Head{Number{17, 1}, make([]byte, maxHeadSize+1)}), "more than the limit")

	storetest.Check(t, a.DeleteHeads(ctx, []Number{{9, 1000}}))
	l, err := a.ListHeads(ctx, secondHead.Number)
	if err != nil || !slices.Equal(l.Numbers(), []Number{secondHead.Number, last.Number}) || l.Last() != last.Number || !l.Complete {
		t.Errorf("listed %+v (%v)", l, err)
	}
}

func TestOlderHeadIsUsedOnlyOnRequest(t *testing.T) {
	f := created(t, 1)
	a, name := f.machine(), secondHead.Number.name()
	storetest.Check(t, a.WriteHead(t.Context(), secondHead))
	f.remove(name + ".0")
	f.flip(name+".1", headerSize-1) // now seems to be of a later format
	wantNewest(t, a, false, secondHead)

	f.put(name+".2", f.get(firstHead.Number.name()+".0")) // a replay
	storetest.Is(t, errOf(list(t, a).Newest(t.Context(), false)), ErrNoHead)
	wantNewest(t, a, true, firstHead)
}

func TestUnansweredHeadIsNeverPassedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := created(t, 1)
		storetest.Check(t, f.machine().WriteHead(t.Context(), secondHead))
		f.remove(secondHead.Number.name()+".0", secondHead.Number.name()+".1")
		f.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Name == secondHead.Number.name()+".2" {
				return errSilent
			}
			return nil
		})
		storetest.Is(t, errOf(list(t, f.machine()).Newest(t.Context(), true)), errSilent)
	})
}

func TestHeadsWithStoresDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, f := t.Context(), created(t, 3)
		a := f.machine()
		f.stores[0].SetHook(silent)
		storetest.Check(t, a.WriteHead(ctx, secondHead))
		storetest.Is(t, a.DeleteHeads(ctx, []Number{firstHead.Number}), errSilent)

		f.stores[1].SetHook(silent)
		storetest.Is(t, errOf(a.ListHeads(ctx, Number{})), errSilent)
		storetest.Is(t, a.WriteHead(ctx, secondHead), errSilent)

		f.stores[0].SetHook(nil)
		wantNewest(t, a, false, secondHead)
		if list(t, a).Complete {
			t.Error("a listing without one store is complete")
		}
	})
}

func TestStoreThatIsNotWaitedForIsNamedAsSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := created(t, 2)
		a := f.machine()
		f.stores[0].SetHook(fault.Hang(time.Second))
		for !a.pool.At(0).Meter.Down() {
			list(t, a)
		}
		if err := list(t, a).Missed[0]; err == nil || !strings.Contains(err.Error(), "still does not answer") {
			t.Errorf("the store is missed because of %v", err)
		}
	})
}

func TestCheckFindsAndRepairsCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, f := t.Context(), created(t, 1)
		a, head := f.machine(), firstHead.Number.name()
		f.remove("config.0")
		f.flip("config.1", headerSize-1)
		f.flip(head+".2", 40)
		want := []Fault{
			{Object: "config.0", Problem: "missing", Damaged: true},
			{Object: "config.1", Problem: "damaged, or not from this volume, or of format 65: " + ErrNewerFormat.Error(), Damaged: true},
			{Object: head + ".2", Problem: ErrUnreadable.Error(), Damaged: true},
		}
		wantFaults(t, a.Check(ctx, firstHead, false), want)
		for i := range want {
			want[i].Repaired = true
		}
		wantFaults(t, a.Check(ctx, firstHead, true), want)
		wantFaults(t, a.Check(ctx, firstHead, false), nil)

		f.remove(storetest.Names(t, f.stores[0], "", "")...)
		a.Check(ctx, firstHead, true)
		f.wantConfig(0, f.config)
		wantNewest(t, a, false, firstHead)

		f.stores[0].SetHook(silent)
		wantFaults(t, a.Check(ctx, firstHead, true), []Fault{{Object: configName, Problem: errSilent.Error()}})
	})
}

func TestLongListingKeepsBothEnds(t *testing.T) {
	if testing.Short() {
		t.Skip("this is slow under the race detector, and shorter tests start the same goroutines")
	}
	f := planned(t, 1)
	const heads = 2*maxHeadsKept + 5
	for i := range uint64(heads) {
		f.put(copyName(Number{1, i}.name(), 0), nil)
	}
	numbers := list(t, f.machine()).Numbers()
	if len(numbers) != maxHeadsKept+5 || numbers[0] != (Number{1, 0}) || numbers[len(numbers)-1] != (Number{1, heads - 1}) {
		t.Errorf("kept %d heads, from %v to %v", len(numbers), numbers[0], numbers[len(numbers)-1])
	}
}
