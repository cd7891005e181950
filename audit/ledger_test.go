package audit

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
)

func TestDamagedLedgerProvesNothing(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 1000)
	w.audit(Request{}, Healthy)
	w.deletePieces(e, 0)
	w.audit(Request{NoRepair: true}, Degraded)
	must(t, w.Close())
	path := filepath.Join(w.opts.Dir, "log")
	sound, err := os.ReadFile(path)
	must(t, err)
	for at := 17; at < len(sound); at += 37 {
		sound[at] ^= 1
		must(t, os.WriteFile(path, sound, 0o600))
		sound[at] ^= 1
		w.reopen()
		if s, err := w.Status(); err != nil || s.State == Healthy {
			t.Fatalf("damage at byte %d: %+v, %v", at, s, err)
		}
		must(t, w.Close())
	}

	w.reopen()
	_, err = Open(w.opts)
	contains(t, err, "in use by another")
	must(t, w.Close())
	sound[8]++
	must(t, os.WriteFile(path, sound, 0o600))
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
		w.ledger.RecordPass(e.ID, ledger.Evidence{UnixNano: time.Now().UnixNano(), Challenges: 66, Correct: 66}, time.Now())
	}
	for b.Loop() {
		w.reopen()
		w.wantState(Healthy)
	}
}
