package audit

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// outsideAuditor returns an auditor that has nothing but an audit-only key.
func (w *world) outsideAuditor() *Auditor {
	var file bytes.Buffer
	_, err := w.ExportKey(&file)
	must(w.t, err)
	if bytes.Contains(file.Bytes(), w.master[:]) {
		w.t.Fatal("the export holds the master key")
	}
	m, err := ReadKey(&file)
	must(w.t, err)
	keys, err := keystore.ImportAuditOnly(filepath.Join(w.t.TempDir(), "keys"), &file)
	must(w.t, err)
	a, err := Open(Options{Dir: w.t.TempDir(), Volume: m.AsVolume(), Keys: keys, Segments: segment.NewClient(w.newPool(), m.Layout, keys, segment.Options{})})
	must(w.t, err)
	w.t.Cleanup(func() { must(w.t, a.Close()) })
	return a
}

func TestAuditOnlyKey(t *testing.T) {
	for _, mode := range []keystore.TagMode{keystore.TagsRandom, keystore.TagsDerived} {
		w := newWorld(t, 1, func(w *world) { w.newKeys(mode) })
		entries := w.addMany(2, mib)
		puts := w.watch(fault.Put)
		audit := func(prover *Prover, want State) {
			t.Helper()
			s, err := w.outsideAuditor().Audit(t.Context(), Request{Prover: prover})
			w.expect(s, err, want)
		}
		audit(nil, Healthy)
		audit(w.prover(nil), Healthy)
		w.spoil(entries[0], 64)
		audit(nil, Degraded)
		audit(w.prover(nil), Degraded)
		w.deleteSegment(entries[0])
		audit(nil, Lost)
		if len(puts()) > 0 {
			t.Errorf("it wrote %v", puts())
		}

		old := w.outsideAuditor()
		w.advanceHead()
		s, err := old.Audit(t.Context(), Request{})
		contains(t, w.expect(s, err, Unproven).Problems[0].Detail, "export again")
		w.deletePieces(entries[1], 2)
		s, err = old.Audit(t.Context(), Request{})
		w.expect(s, err, Degraded)
	}
}

func (w *world) tickets(scheme string, audits int) string {
	var file bytes.Buffer
	_, err := w.WriteTickets(w.t.Context(), &file, TicketTerms{scheme, audits, DefaultConfidence}, nil)
	must(w.t, err)
	path := filepath.Join(w.t.TempDir(), "tickets")
	must(w.t, os.WriteFile(path, file.Bytes(), 0o600))
	return path
}

func (w *world) useTickets(path string, prover *Prover) (*TicketResult, error) {
	tickets, err := OpenTickets(path)
	if err != nil {
		return nil, err
	}
	defer tickets.Close()
	return tickets.Audit(w.t.Context(), w.newPool(), prover, nil)
}

func TestTickets(t *testing.T) {
	for _, scheme := range []string{"basic", "multiblock", "linear-v1", "linear-v2"} {
		t.Run(scheme, func(t *testing.T) {
			w := newWorld(t, 1)
			w.add("/small", 100)
			e := w.add("/f", mib)
			path := w.tickets(scheme, 4)
			for i, prover := range []*Prover{nil, w.prover(nil), nil, w.prover(nil)} {
				want := Counts{Healthy: 2}
				if i == 2 {
					w.spoil(e, e.Distance())
				}
				if i >= 2 {
					want = Counts{Healthy: 1, Degraded: 1}
				}
				reads := w.watch(fault.Read)
				got, err := w.useTickets(path, prover)
				must(t, err)
				passed := got.Weakest.LowerBound > got.Weakest.Threshold
				if got.Segments != want || got.Left != 3-i || passed != (i < 2) || prover != nil && len(reads()) > 0 {
					t.Errorf("audit %d: %s", i, asJSON(got))
				}
			}
			if _, err := w.useTickets(path, nil); !errors.Is(err, ErrNoTickets) {
				t.Errorf("a fifth audit: %v", err)
			}
			_, err := w.WriteTickets(t.Context(), new(bytes.Buffer), TicketTerms{scheme, 1, DefaultConfidence}, nil)
			contains(t, err, "repair it first")
		})
	}
}

func TestTicketsAreNotWastedOrRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.add("/f", mib)
		path := w.tickets("basic", 2)
		w.outage(0)
		if got, err := w.useTickets(path, nil); err != nil || got.State != Unproven || got.Left != 2 {
			t.Fatalf("during an outage: %+v, %v", got, err)
		}
		reads, seen := w.watch(fault.Read), map[fault.Op]bool{}
		for range 2 {
			_, err := w.useTickets(path, nil)
			must(t, err)
		}
		for _, op := range reads() {
			op.N = 0
			seen[op] = true
		}
		if len(seen) <= len(reads())*2/3 {
			t.Errorf("%d of %d requests were distinct", len(seen), len(reads()))
		}
	})
}

func TestDamagedTicketsNeverBlameTheStore(t *testing.T) {
	w := newWorld(t, 1)
	w.add("/f", 1000)
	path := w.tickets("linear-v2", 1)
	sound, err := os.ReadFile(path)
	must(t, err)
	for at := 0; at < len(sound); at += 1 + at/8 {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 0x80
		for _, data := range [][]byte{flipped, sound[:at]} {
			must(t, os.WriteFile(path, data, 0o600))
			if got, err := w.useTickets(path, nil); err == nil {
				t.Fatalf("damage at byte %d: %+v", at, got)
			}
		}
	}
}
