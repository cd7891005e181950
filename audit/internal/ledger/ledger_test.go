package ledger

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/segment"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLedgerIsBounded(t *testing.T) {
	dir := t.TempDir()
	l, err := Open(dir, zerolog.Nop())
	must(t, err)
	for i := range 30 * maxEvents {
		var id segment.ID
		binary.BigEndian.PutUint32(id[:], uint32(i))
		l.RecordPass(id, Evidence{UnixNano: 1}, time.Now())
		l.AddEvent(Event{Kind: "audit", Tested: i})
		if i%maxEvents == 0 {
			l.Prune(nil)
			must(t, l.sync())
		}
	}
	must(t, l.Close())
	l, err = Open(dir, zerolog.Nop())
	must(t, err)
	defer l.Close()
	info, err := os.Stat(filepath.Join(dir, "log"))
	must(t, err)
	if log := l.History(); len(log) != maxEvents || log[0].Tested != 29*maxEvents || len(l.verdicts) >= maxEvents || info.Size() > 3<<20 {
		t.Errorf("%d events and %d verdicts in %d bytes", len(log), len(l.verdicts), info.Size())
	}
}
