package segment

import (
	"bytes"
	"context"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/keystore"
)

func TestChallengeAndScanAgree(t *testing.T) {
	f := small(t)
	uploaded := f.objects()
	want := f.spoil(3)
	f.edit(func(all records) { all.at(12)[TaggedSize] ^= 1 })
	short := f.info.ID.PieceName(9)
	storetest.Check(t, f.stores[0].Put(t.Context(), short, uploaded[short][:4*RecordSize-1]))
	want[12], want[48], want[49] = BadTag, Missing, Missing
	f.wantStates(want)

	v, err := f.client.Verifier(f.info)
	storetest.Check(t, err)
	for i := range f.info.N() {
		if state, err := v.Challenge(t.Context(), i); err != nil || state != max(want[i], Sound) {
			t.Errorf("record %d answers in state %d (%v)", i, state, err)
		}
	}
	_, err = v.Challenge(t.Context(), f.info.N())
	storetest.Says(t, err, "no record 50")

	// A read that noticed a wrong MSW tag would tell the store something of α.
	storetest.Check(t, f.read(12, 1).Err())
	if f.reports.Load() != 0 {
		t.Error("a read reacted to an MSW tag")
	}
	f.wantRepair(0, 2, 9)
	f.wantObjects(uploaded)
	f.wantRepair()
}

func TestSilenceIsNotDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := small(t)
		f.stores[0].SetHook(silent)
		scan := f.scan()
		defer scan.Close()
		storetest.Is(t, scan.Err, errSilent)
		if scan.Lost() || slices.ContainsFunc(scan.States, State.Damaged) {
			t.Error("records that got no answer count as damaged")
		}
		_, err := scan.Repair(t.Context(), 0)
		storetest.Is(t, err, ErrUnavailable)
		storetest.Is(t, scan.Rekey(), ErrUnavailable)
	})
}

func TestFallbackSuppliesWhatStoresWithhold(t *testing.T) {
	f := small(t)
	uploaded := f.objects()
	f.remove(0, 1, 2)
	f.restart(func(_ context.Context, s Info, missing []int, deliver func(int, []byte) bool) error {
		for _, i := range missing {
			record := records(uploaded[s.ID.PieceName(i/5)]).at(i % 5)
			if !deliver(i, make([]byte, RecordSize)) || !deliver(i, record[1:]) || !deliver(i, record) {
				return nil
			}
		}
		return errSilent
	})
	f.wantContent()
	f.wantRepair(0, 1, 2)
	f.wantObjects(uploaded)
}

func TestLostPadsLoseNoData(t *testing.T) {
	f := small(t)
	f.keys = newKeys(t, keystore.TagsRandom)
	f.restart(nil)
	f.wantStates(f.spoil(0))
	f.wantContent()
	f.wantRepair(0)

	f.spoil(7)
	before := f.objects()
	scan := f.scan()
	storetest.Check(t, scan.Rekey())
	scan.Close()
	f.wantObjects(before)

	f.edit(func(all records) { all.at(20)[TaggedSize] ^= 1 })
	f.wantStates(map[int]State{7: Spoilt, 20: BadTag})
	f.wantRepair(1, 4)
	f.wantStates(nil)
}

func TestAuditOnlyKeyChecksButCannotRead(t *testing.T) {
	f := small(t)
	var exported bytes.Buffer
	err := f.keys.ExportAuditOnly(&exported, slices.Values([][]byte{f.info.ID[:]}))
	storetest.Check(t, err)
	f.keys, err = keystore.ImportAuditOnly(filepath.Join(t.TempDir(), "exported"), &exported)
	storetest.Check(t, err)
	f.restart(nil)
	f.wantStates(f.spoil(3, 45))

	scan := f.scan()
	defer scan.Close()
	_, repairErr := scan.Repair(t.Context())
	_, buildErr := f.client.NewBuilder(t.Context())
	for _, err := range []error{repairErr, buildErr, f.read(0, 1).Err()} {
		storetest.Is(t, err, errAuditOnly)
	}
	_, err = f.client.Verifier(Info{Size: 1, Layout: usual})
	storetest.Is(t, err, keystore.ErrNoPads)
}
