package fs

import (
	"cmp"
	"context"
	"errors"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// maxPackAhead bounds how long packing keeps a flush waiting.
const maxPackAhead = 256 << 20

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
	return w.pack(ctx, space.Range{Start: from, End: min(written, from+maxPackAhead)}, false)
}

// pack hands the uploader what the spool holds of a range.
func (w *writer) pack(ctx context.Context, r space.Range, needed bool) error {
	for r.Start < r.End {
		start, end := w.v.spool.Held(r.Start)
		if start == end {
			start, end = r.End, r.End
		}
		if needed && start > r.Start {
			w.v.opts.Log.Error().Uint64("bytes", min(start, r.End)-r.Start).
				Msg("data is missing from the spool; reading it will fail")
		}
		held := space.Range{Start: min(start, r.End), End: min(end, r.End)}
		reached, err := w.uploads.Add(ctx, held, w.v.spool.ReadAt)
		if w.packed.Store(reached); err != nil {
			return err
		}
		r.Start = reached
	}
	return nil
}

// packRest packs the rest of the data that a stage's files need.
func (w *writer) packRest(ctx context.Context, s *stage) error {
	if s.written <= w.packed.Load() {
		return nil
	}
	needed, err := s.newData()
	if err != nil {
		return err
	}
	for r := range needed.Within(space.Range{Start: w.packed.Load(), End: s.written}) {
		if err := w.pack(ctx, r, true); err != nil {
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

func (w *writer) flushInTurn(ctx context.Context, e edit) error {
	if err := w.deposed(); err != nil {
		return err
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
	if err := w.packRest(ctx, s); err != nil {
		return err
	}
	changes, err := w.uploads.drain(ctx)
	if err != nil {
		return err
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
	return errors.Join(v.spool.Release(head.Placed), v.keys.SawHead(head.Number))
}

// next returns a head's successor. No number is handed out twice.
func (w *writer) next(head journal.Head) journal.Head {
	w.sequence++
	return head.Next(anchor.Number{w.lease.Epoch(), w.sequence}, w.line, w.v.writerID, w.v.opts.now())
}

// writeMetadata uploads what a cut and some further changes add to a head, and
// enters it there.
func (w *writer) writeMetadata(ctx context.Context, head *journal.Head, cut *meta.Cut, more []meta.Change) (journal.Tail, error) {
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

// publish writes a head, and then applies its changes to the database.
func (w *writer) publish(ctx context.Context, head journal.Head, changes []meta.Change, cut *meta.Cut) error {
	v := w.v
	if err := v.db.Propose(setJSON(intentKey, head.Number), cut); err != nil {
		return err
	}
	// Until all has gone well, the head may or may not be in the stores. The
	// next one would not build on it, and so needs a line of its own.
	w.unsettled.Store(true)
	w.line = journal.NewLine()
	if err := v.anchor.WriteHead(ctx, head.Marshal()); err != nil {
		return err
	}
	if err := w.noteReplaced(w.lease.Check(ctx)); err != nil {
		return err
	}
	err := v.moveTo(head, func() error { return v.db.Apply(append(changes, setJSON(headKey, head.Marshal())), cut) })
	if err != nil {
		return err
	}
	w.line = head.Line
	w.unsettled.Store(false)
	return nil
}

// fence writes the current head again under the new lease, so that none which
// an earlier writer has begun can come after it. Unlike a flush, it does not
// keep the mount waiting for the spool.
func (w *writer) fence(ctx context.Context) error {
	if w.checkpoint {
		return w.flush(ctx, nil)
	}
	head := w.next(w.v.current())
	if err := w.publish(ctx, head, nil, nil); err != nil {
		return err
	}
	return w.v.keys.SawHead(head.Number)
}
