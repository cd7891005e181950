package audit

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

func TestLedgerIsBounded(t *testing.T) {
	w := newWorld(t, 1)
	for i := range 30 * maxEvents {
		var id segment.ID
		binary.BigEndian.PutUint32(id[:], uint32(i))
		w.ledger.pass(id, evidence{Time: 1}, time.Now())
		w.ledger.log(Event{Kind: "audit", Tested: i})
		if i%maxEvents == 0 {
			w.ledger.prune(nil)
			check(t, w.ledger.sync())
		}
	}
	w.reopen()
	info, err := os.Stat(filepath.Join(w.opts.Dir, "log"))
	check(t, err)
	if log := w.Log(); len(log) != maxEvents || log[0].Tested != 29*maxEvents || len(w.ledger.verdicts) >= maxEvents || info.Size() > 3<<20 {
		t.Errorf("%d events and %d verdicts in %d bytes", len(log), len(w.ledger.verdicts), info.Size())
	}
}

func TestDamagedLedgerProvesNothing(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 1000)
	w.audit(Request{}, Healthy)
	w.deletePieces(e, 0)
	w.audit(Request{NoRepair: true}, Degraded)
	check(t, w.Close())
	path := filepath.Join(w.opts.Dir, "log")
	sound, err := os.ReadFile(path)
	check(t, err)
	for at := 17; at < len(sound); at += 37 {
		sound[at] ^= 1
		check(t, os.WriteFile(path, sound, 0o600))
		sound[at] ^= 1
		w.reopen()
		if s, err := w.Status(); err != nil || s.State == Healthy {
			t.Fatalf("damage at byte %d: %+v, %v", at, s, err)
		}
		check(t, w.Close())
	}

	w.reopen()
	_, err = Open(w.opts)
	contains(t, err, "in use by another")
	check(t, w.Close())
	sound[8]++
	check(t, os.WriteFile(path, sound, 0o600))
	_, err = Open(w.opts)
	contains(t, err, "newer version")
}

// BenchmarkStatus opens the verdicts of 10 TiB and reports on them, as the
// command does when the volume is not mounted.
func BenchmarkStatus(b *testing.B) {
	w := newWorld(b, 1)
	layout := w.opts.Segments.Layout()
	for i := range 160_000 {
		e := segment.Entry{Info: segment.Info{Size: layout.Capacity(), Layout: layout}, Kind: segment.KindData}
		binary.BigEndian.PutUint32(e.ID[:], uint32(i)<<12)
		w.entries = append(w.entries, e)
		w.ledger.pass(e.ID, evidence{Time: time.Now().UnixNano(), Challenges: 66, Correct: 66}, time.Now())
	}
	for b.Loop() {
		w.reopen()
		w.wantState(Healthy)
	}
}
