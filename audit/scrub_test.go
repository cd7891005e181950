package audit

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

func TestScrubReadsEverythingOncePerPeriodAcrossRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const day, period = 24 * time.Hour, 10 * 24 * time.Hour
		w := newWorld(t, 1, every(100*day))
		entries := w.addMany(40, 50_000)
		w.audit(Request{}, Healthy)
		original := w.pieces()
		w.flip(entries[5], entries[5].N()-1, 3)
		reads, most := w.watch(fault.Read), 0
		for range 9 {
			before := len(reads())
			stop := w.beside(func(ctx context.Context) { w.Scrub(ctx, period) })
			time.Sleep(day + time.Minute)
			stop()
			w.reopen()
			most = max(most, len(reads())-before)
		}
		whole := map[string]int{}
		for _, op := range reads() {
			if op.Len > segment.RecordSize {
				whole["0"+op.Name]++ // as pieces names it
			}
		}
		for name := range original {
			if whole[name] != 1 {
				t.Errorf("%s was read %d times", name, whole[name])
			}
		}
		if most > len(original)/2 {
			t.Errorf("one day had %d of the reads of %d pieces", most, len(original))
		}
		w.wantPieces(original)
		if s := w.wantState(Healthy); s.Scrub.Finished.IsZero() || s.LastDamage.Kind != "scrub" {
			t.Errorf("scrub %+v, damage %+v", s.Scrub, s.LastDamage)
		}
	})
}

// miscode changes a block of parity as bad memory would before the seal, so that its tags hold.
func (w *world) miscode(e segment.Entry) {
	block, err := aes.NewCipher(w.master.Derive("segment", e.ID[:]))
	must(w.t, err)
	gcm, err := cipher.NewGCM(block)
	must(w.t, err)
	tags, err := w.opts.Keys.Tags(e.ID[:], e.N())
	must(w.t, err)
	nonce := binary.BigEndian.AppendUint64(make([]byte, 4), uint64(e.K()))
	w.editPiece(e, e.Layout.Data, func(piece []byte) []byte {
		plain, err := gcm.Open(nil, nonce, piece[:segment.TaggedSize], nil)
		must(w.t, err)
		plain[100] ^= 1
		tag := tags.Key.Tag(tags.Pads[e.K()], gcm.Seal(piece[:0], nonce, plain, nil))
		copy(piece[segment.TaggedSize:], tag[:])
		return piece
	})
}

func TestParityThatDoesNotMatchIsFoundAndRewritten(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", mib)
	w.miscode(e)
	w.audit(Request{}, Healthy) // every record passes its checks
	before := w.pieces()
	contains(t, w.audit(Request{Full: true, NoRepair: true}, Degraded).Problems[0].Detail, "parity does not match")
	w.audit(Request{}, Healthy)
	if _, needed, _ := w.Segment(e.ID); needed {
		t.Error("the segment is still in use")
	}
	for name, data := range before {
		if w.pieces()[name] != data {
			t.Errorf("%s was sealed again under its old nonces", name)
		}
	}
}
