package anchor

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/keystore"
)

func (f *fixture) sealed(slot int) *Sealed {
	f.Helper()
	sealed, err := ReadConfig(f.Context(), f.stores[slot])
	storetest.Check(f, err)
	return sealed
}

func (f *fixture) wantConfig(slot int, want Config) {
	f.Helper()
	if got, gotSlot, err := f.sealed(slot).Open(f.master); err != nil || gotSlot != slot || !reflect.DeepEqual(got, want) {
		f.Fatalf("store %d says it is store %d of %+v (%v), want %+v", slot, gotSlot, got, err, want)
	}
}

func TestEachStoreKnowsTheVolume(t *testing.T) {
	f := created(t, 3)
	for slot, store := range f.stores {
		f.wantConfig(slot, f.config)
		for name, data := range storetest.Contents(t, store) {
			if bytes.Contains(data, []byte("store ")) || bytes.Contains(data, firstHead.Body) {
				t.Errorf("%s is not encrypted", name)
			}
		}
	}
}

func TestOneCopyOfTheConfigurationIsEnough(t *testing.T) {
	for at := range len(created(t, 1).get("config.0")) {
		f := created(t, 1)
		f.flip(copyName(configName, at%Copies), at)
		f.remove(copyName(configName, (at+1)%Copies))
		f.wantConfig(0, f.config)
		storetest.Check(t, f.machine().Connect(t.Context()))
	}
}

func TestReadConfigNamesWhatIsWrong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := planned(t, 1)
		storetest.Is(t, errOf(ReadConfig(t.Context(), f.stores[0])), ErrNoVolume)
		f.put("config.1", make([]byte, 1<<20))
		storetest.Says(t, errOf(ReadConfig(t.Context(), f.stores[0])), "damaged")
		f.stores[0].SetHook(silent)
		storetest.Is(t, errOf(ReadConfig(t.Context(), f.stores[0])), errSilent)
	})
}

func TestUnlock(t *testing.T) {
	f := created(t, 1)
	wantMaster := func(secret string) {
		t.Helper()
		if master, err := f.sealed(0).Unlock(secret); master != f.master {
			t.Fatalf("the volume does not unlock: %v", err)
		}
	}
	wantMaster(f.master.RecoveryKey())
	storetest.Says(t, errOf(f.sealed(0).Unlock("guess")), "opens with its recovery key")
	storetest.Says(t, errOf(f.sealed(0).Unlock(testMaster.RecoveryKey())), "another volume")
	storetest.Says(t, errOf(f.sealed(0).Unlock(f.master.RecoveryKey()+"X")), "typo")

	wrapped, err := f.master.Wrap("right")
	storetest.Check(t, err)
	storetest.Check(t, f.machine().UpdateConfig(t.Context(), 0, func(c *Config) { c.WrappedKey = wrapped }))
	f.flip("config.0", headerSize+volumeIDSize) // the wrapped key's version
	wantMaster("right")
	storetest.Is(t, errOf(f.sealed(0).Unlock("guess")), keystore.ErrWrongPassphrase)
}

func TestCreateOverAVolumeChangesNothing(t *testing.T) {
	for _, trace := range []string{"config.2", "heads/x", "segments/00/x"} {
		f := planned(t, 2)
		f.put(trace, nil)
		storetest.Is(t, f.machine().Create(t.Context(), firstHead), ErrVolumeThere)
		if len(storetest.Names(t, f.stores[0], "", "")) != 1 || storetest.Names(t, f.stores[1], "", "") != nil {
			t.Errorf("a store with %s was changed", trace)
		}
	}
	f := planned(t, 1)
	f.put("config.h", nil)
	storetest.Check(t, f.machine().Create(t.Context(), firstHead))
}

func TestFailedCreateLeavesNothing(t *testing.T) {
	for _, failure := range []error{backend.ErrDenied, fault.After(errSilent)} {
		for name := range storetest.Contents(t, created(t, 1).stores[0]) {
			synctest.Test(t, func(t *testing.T) {
				f := planned(t, 2)
				f.stores[1].SetHook(func(_ context.Context, op fault.Op) error {
					if op.Kind == fault.Create && op.Name == name {
						return failure
					}
					return nil
				})
				storetest.Is(t, f.machine().Create(t.Context(), firstHead), failure)
				for _, store := range f.stores {
					if left := storetest.Names(t, store, "", ""); left != nil {
						t.Errorf("after %v at %s, %q are left", failure, name, left)
					}
				}
			})
		}
	}
}

func TestOfRacingCreatesOneWins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rivals := []*fixture{planned(t, 1), planned(t, 1)}
		rivals[1].stores = rivals[0].stores
		start := make(chan struct{})
		rivals[0].stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Kind == fault.Create {
				<-start
			}
			return nil
		})
		var errs [2]error
		var wg sync.WaitGroup
		for i, f := range rivals {
			wg.Go(func() { errs[i] = f.machine().Create(t.Context(), firstHead) })
		}
		synctest.Wait()
		close(start)
		wg.Wait()
		storetest.Is(t, errors.Join(errs[:]...), ErrVolumeThere)
		winner := rivals[0]
		if errs[0] != nil {
			winner = rivals[1]
		}
		wantFaults(t, winner.machine().Check(t.Context(), firstHead, false), nil)
	})
}

func TestUnreadableConfigurationIsNeverWritten(t *testing.T) {
	f := created(t, 1)
	storetest.Says(t, f.machine().UpdateConfig(t.Context(), 0, func(c *Config) { c.Stores = nil }), "malformed")
	f.wantConfig(0, f.config)

	f = planned(t, 1)
	f.config.Stores[0] = strings.Repeat("x", maxConfigSize)
	storetest.Says(t, f.machine().Create(t.Context(), firstHead), "more than the limit")
}

func TestChangeReachesOtherMachinesAndLateStores(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := created(t, 3)
		writer, other := f.machine(), f.machine()
		f.stores[2].SetHook(silent)
		storetest.Check(t, writer.UpdateConfig(t.Context(), 1, func(c *Config) { c.Compress = true }))
		storetest.Check(t, other.Connect(t.Context()))
		if !other.Config().Compress {
			t.Fatal("the change was not picked up")
		}
		f.stores[2].SetHook(nil)
		if faults := other.Check(t.Context(), firstHead, true); len(faults) != Copies || faults[0].Problem != "outdated" {
			t.Errorf("found %+v", faults)
		}
		f.wantConfig(2, writer.Config())
	})
}

func TestWrongStoresAreRefusedAndLeftAlone(t *testing.T) {
	foreign, swapped := created(t, 3), created(t, 3)
	foreign.stores[0] = created(t, 1).stores[0]
	swapped.stores[0], swapped.stores[1] = swapped.stores[1], swapped.stores[0]
	for _, f := range []*fixture{foreign, swapped} {
		before := storetest.Contents(t, f.stores[0])
		storetest.Is(t, f.machine().Connect(t.Context()), ErrOtherVolume)
		faults := f.machine().Check(t.Context(), firstHead, true)
		if len(faults) == 0 || !maps.EqualFunc(before, storetest.Contents(t, f.stores[0]), bytes.Equal) {
			t.Errorf("the store was changed, or passed with %+v", faults)
		}
	}
}
