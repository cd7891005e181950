package fs

import (
	"cmp"
	"context"
	"errors"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
)

// maxPackAhead bounds how long packing keeps a flush waiting.
const maxPackAhead = 256 << 20

var errSpoolGap = errors.New("data was missing from the spool, and never reached the store; porfs audit run names the files")

// An edit returns changes to the shared tables that are to go into the same
// head as the state it is given.
type edit func(ctx context.Context, cut meta.Reader) ([]meta.Change, error)

// packAhead starts uploads while programs are still writing. It does not ask
// which bytes are still needed; garbage collection takes the others.
func (w *writer) packAhead(ctx context.Context) error {
	if err := w.turn.take(ctx); err != nil {
		return err
	}
	defer w.turn.give()
	written, err := space.Address(w.v.db, space.WrittenKey)
	if err != nil {
		return err
	}
	from := w.packed.Load()
	return w.pack(ctx, space.Range{Start: from, End: min(written, from+maxPackAhead)})
}

// pack hands the uploader what the spool holds of a range.
func (w *writer) pack(ctx context.Context, r space.Range) error {
	for r.Start < r.End {
		start, end := w.v.spool.Held(r.Start)
		if start == end {
			start, end = r.End, r.End
		}
		held := space.Range{Start: min(start, r.End), End: min(end, r.End)}
		reached, err := w.uploads.Fill(ctx, held, w.v.spool.ReadAt)
		if w.packed.Store(reached); err != nil {
			return err
		}
		r.Start = reached
	}
	return nil
}

// packRest packs the rest of the data that a stage's files need.
func (w *writer) packRest(ctx context.Context, s *stage, needed *space.Set) error {
	if s.written <= w.packed.Load() {
		return nil
	}
	for r := range needed.Within(space.Range{Start: w.packed.Load(), End: s.written}) {
		if err := w.pack(ctx, r); err != nil {
			return err
		}
	}
	w.packed.Store(s.written)
	return nil
}

// flush makes a head of the current state and of an edit, which may be nil.
func (w *writer) flush(ctx context.Context, e edit) error {
	if err := w.turn.take(ctx); err != nil {
		return err
	}
	defer w.turn.give()
	return w.flushInTurn(ctx, e)
}

// flushInTurn follows a head that builds on what the stores have lost with one
// that holds all the metadata.
func (w *writer) flushInTurn(ctx context.Context, e edit) error {
	err := w.flushOnce(ctx, e)
	if err == nil && w.wentBack.Load() {
		err = w.flushOnce(ctx, nil)
	}
	return err
}

func (w *writer) flushOnce(ctx context.Context, e edit) error {
	if err := w.deposed(); err != nil {
		return err
	}
	if w.wentBack.Swap(false) {
		w.v.opts.Log.Warn().Msg("the store has lost this mount's latest head; all metadata is written again, and the next audit names what else is gone")
		w.checkpoint = true
		w.unsettled.Store(true)
	}
	w.v.spool.Rotate()
	s, err := takeStage(w.v.db)
	if err != nil {
		return err
	}
	defer s.Close()
	if !s.Dirty && e == nil && !w.checkpoint && !w.unsettled.Load() {
		w.trouble.forget()
		return nil
	}
	needed, err := s.newData()
	if err == nil {
		err = w.packRest(ctx, s, needed)
	}
	if err != nil {
		return err
	}
	changes, err := w.uploads.drain(ctx)
	if err != nil {
		return err
	}
	// The other files must still reach the stores, so the head is made all the same.
	if !w.uploads.covers(needed, space.Range{Start: w.v.current().Placed, End: s.written}) {
		w.v.opts.Log.Error().Msg(errSpoolGap.Error())
		w.dropped.Store(true)
		w.v.standing.doubt()
	}
	if e != nil {
		edited, err := e(ctx, s)
		if err != nil {
			return err
		}
		changes = append(changes, edited...)
	}
	return w.makeHead(ctx, s, changes)
}

// makeHead is for a stage whose data is in the stores, where changes say. It
// keeps to the order on which recovery depends: metadata, the head, the local
// record of that head, and only then the spool.
func (w *writer) makeHead(ctx context.Context, s *stage, changes []meta.Change) error {
	v := w.v
	if err := cmp.Or(w.deposed(), v.spool.Check()); err != nil {
		return err
	}
	ctx = backend.WithUsage(ctx, &w.stall.usage)
	// Each attempt that fails halfway leaves a head behind.
	if len(v.proposal.get().Abandoned) > 0 {
		if err := w.checkStores(ctx, nil); err != nil {
			return err
		}
	}
	w.stages.dropUpTo(s.written)
	head := w.next(v.current())
	head.Placed = max(head.Placed, s.written)
	tail, err := w.writeMetadata(ctx, &head, s.Cut, changes)
	if err != nil {
		return err
	}
	if err := w.publish(ctx, head, append(changes, setAddress(space.PlacedKey, head.Placed)), s.Cut); err != nil {
		return err
	}
	w.uploads.forget(head.Placed)
	w.tail, w.checkpoint = tail, false
	w.lastCut.Store(s.taken.UnixNano())
	w.trouble.note(nil)
	v.opts.OnHead()
	// Both are tried: a full disk fails the second, and the first makes room.
	return errors.Join(v.spool.Release(head.Placed), v.sawHead())
}

// writeMetadata uploads what a cut and some further changes add to a head, and
// enters it there.
func (w *writer) writeMetadata(ctx context.Context, head *journal.Head, cut *metadb.Cut, more []meta.Change) (journal.Tail, error) {
	v := w.v
	followedByMore := func(scan func(lo, hi string, fn func(string, []byte) error) error) journal.Source {
		return func(write func(string, []byte) error) error {
			err := scan(meta.FirstShared, meta.End, write)
			for _, c := range more {
				if err == nil {
					err = write(c.Key, c.Value)
				}
			}
			return err
		}
	}
	if !w.checkpoint && len(head.Journal) < journal.MaxEntries {
		return head.Append(ctx, v.client, v.opts.now(), w.tail, followedByMore(cut.Changes))
	}
	checkpoint, err := journal.Write(ctx, v.client, v.opts.now(), followedByMore(cut.Scan))
	head.Checkpoint, head.Journal = checkpoint, nil
	return nil, err
}
