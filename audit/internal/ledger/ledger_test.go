package ledger

import (
	"encoding/binary"
	"encoding/hex"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/backend/segment"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLedgerIsBounded(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	dir := t.TempDir()
	l, err := Open(dir, zerolog.Nop())
	must(t, err)
	for i := range 30 * maxEvents {
		var id segment.ID
		binary.BigEndian.PutUint32(id[:], uint32(i))
		l.RecordPass(id, Evidence{UnixNano: 1}, time.Now())
		l.AddEvent(Event{Kind: "audit", Tested: i})
		if i%maxEvents == 0 {
			if err := l.Prune(catalog.Of(nil)); err != nil {
				t.Fatal(err)
			}
			must(t, l.sync())
		}
	}
	must(t, l.Close())
	l, err = Open(dir, zerolog.Nop())
	must(t, err)
	defer l.Close()
	info, err := os.Stat(filepath.Join(dir, "log"))
	must(t, err)
	if log := l.History(); len(log) != maxEvents || log[0].Tested != 29*maxEvents || len(maps.Collect(l.verdicts.all())) >= maxEvents || info.Size() > 3<<20 {
		t.Errorf("%d events and %d verdicts in %d bytes", len(log), len(maps.Collect(l.verdicts.all())), info.Size())
	}
}

// These are the stored forms, with every field set. Logs that earlier versions
// wrote hold them, so they must never be changed to make the test pass.
const (
	storedEvidence = "0100000000000000" + "02" + "01" + "03000000" + "04000000" + "000000000000e03f" + "000000000000d03f" + "000000000000c03f"
	storedProblem  = `{"since":"2026-01-01T00:00:00Z","tries":1,"tried":"2026-01-02T00:00:00Z","cause":"c","suspected":"2026-01-03T00:00:00Z",` +
		`"unanswered":[2],"pieces":3,"oversized":1,"records":4,"counted":true,"lost":true,"lost_ranges":[{"off":5,"len":6}]}`
	storedCost  = `{"reads":1,"writes":2,"lists":3,"bytes_read":4,"bytes_written":5,"prover_responses":6,"prover_bytes":7}`
	storedEvent = `{"time":"2026-01-01T00:00:00Z","until":"2026-01-02T00:00:00Z","kind":"key rebuild","state":"degraded","tested":1,"damaged":2,` +
		`"repaired":3,"pieces_written":4,"objects_written":5,"challenges":6,"weakest":{"time":"2026-01-03T00:00:00Z","method":"direct",` +
		`"guarantee":"gcm","challenges":7,"correct":6,"confidence":0.5,"lower_bound":0.25,"threshold":0.125},"cost":` + storedCost + `,"notes":["n"]}`
	storedSummary = `{"created":"2026-01-01T00:00:00Z","every":1,"listed":"2026-01-02T00:00:00Z","doubted":true,"setbacks":2,` +
		`"unplaced":{"files":["f"],"snapshots":["s"]},"scrub":{"every":3,"began":"2026-01-03T00:00:00Z","last":"0100000000000000000000000000000000000000",` +
		`"finished":"2026-01-04T00:00:00Z"},"alerted":"lost","spent":` + storedCost + `,"stores":[{"name":"n","problem":"p","silent":true,` +
		`"faults":["f"],"requests":1,"errors":2,"last_error":"e","pieces_damaged":3,"pieces_repaired":4,"address":"a","identity":"i",` +
		`"foreign":true,"returned":"2026-01-05T00:00:00Z"}]}`
)

func TestStoredFormatIsFrozen(t *testing.T) {
	id := segment.ID{1}
	numbers, err := hex.DecodeString(storedEvidence)
	must(t, err)
	want := []string{"V" + string(id[:]) + string(numbers) + storedProblem, "E" + storedEvent, "S" + storedSummary}
	l := &Ledger{}
	for _, entry := range want {
		must(t, l.replay([]byte(entry)))
	}
	for i, got := range [][]byte{verdictEntry(id, l.Verdict(id)), jsonEntry(entryEvent, l.events[0]), jsonEntry(entrySummary, l.summary)} {
		if string(got) != want[i] {
			t.Errorf("read %q, and wrote %q", want[i], got)
		}
	}
	if got := l.Verdict(id).Evidence; got != (Evidence{
		UnixNano: 1, Method: MethodProver, Guarantee: GuaranteeComputational, Challenges: 3, Correct: 4, Confidence: 0.5, Bound: 0.25, Threshold: 0.125,
	}) {
		t.Errorf("evidence: %+v", got)
	}
}
