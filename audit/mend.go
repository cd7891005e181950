package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

const (
	// withheldTime bounds the full read of a segment whose store leaves some
	// records unanswered, since each of those can take a timeout.
	withheldTime = 3 * time.Minute
	// recheck is how many of a piece's damaged records are read back after repair.
	recheck = 8
	// lostTries puts the next full read of a lost segment minutes off, not seconds.
	lostTries = 5
)

var errMaybeCollected = errors.New("every piece is gone, but the volume has changed since the export and may no longer need it; export again")

// mendAll reads segments in full and repairs them, the most endangered first.
// It takes one at a time, which leaves room in memory for a read's extraction.
func (r *round) mendAll(ctx context.Context, entries []segment.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	r.save()
	danger := map[segment.ID]float64{}
	for _, e := range entries {
		danger[e.ID] = r.ledger.verdict(e.ID).trouble.danger(e.Info)
	}
	slices.SortStableFunc(entries, func(a, b segment.Entry) int { return cmp.Compare(danger[b.ID], danger[a.ID]) })

	stage := "reading"
	if danger[entries[0].ID] >= 0 && !r.NoRepair {
		stage = "repairing"
	}
	r.Progress.report(stage, 0, len(entries))
	for i, e := range entries {
		if r.allSilent() || unasked(r.event.Kind) && r.waiting.Load() > 0 {
			break
		}
		task := func() error { return r.mend(ctx, e) }
		var err error
		if danger[e.ID] < 0 {
			err = r.giveWay(ctx, task)
		} else {
			err = task() // what is in danger does not wait for the user
		}
		if err != nil {
			return err
		}
		r.Progress.report(stage, i+1, len(entries))
	}
	return nil
}

// A reading is what a full read of a segment showed.
type reading struct {
	evidence
	damaged, unanswered pieceSet
	records, missing    int   // damaged ones; of those, absent ones
	witnesses           []int // a few damaged records of each piece
	owed                []int // a record of each piece that got no answer
}

func (r *round) readingOf(v *segment.Verifier, s segment.Info, scan *segment.Scan) (got reading) {
	sound := 0
	for piece, states := range slices.Collect(slices.Chunk(scan.States, s.PieceRecords())) {
		var bad []int
		for i, state := range states {
			switch state {
			case segment.Sound:
				sound++
			case segment.Unanswered:
				if !got.unanswered.has(piece) {
					got.owed = append(got.owed, piece*len(states)+i)
				}
				got.unanswered.add(piece)
			default:
				got.damaged.add(piece)
				bad = append(bad, piece*len(states)+i)
			}
			if state == segment.Missing {
				got.missing++
			}
		}
		got.records += len(bad)
		for i := len(bad) - 1; i >= 0; i -= len(bad)/recheck + 1 {
			got.witnesses = append(got.witnesses, bad[i])
		}
	}
	got.evidence = evidence{
		Time: time.Now().UnixNano(), Method: methodFullRead, Guarantee: r.guarantee(v),
		Challenges: uint32(s.N()), Correct: uint32(sound), Confidence: 1,
		Bound: float64(sound) / float64(s.N()), Threshold: por.BasicThreshold(s.N(), s.Distance()),
	}
	return got
}

// A finding is what a full read leaves to be done.
type finding int

const (
	foundNothing  finding = iota
	foundLoss             // too few records are left
	foundMiscoded         // the parity does not match the data
	foundRefusal          // records got no answer, for the first time
)

// mend reads one segment in full, records what it finds, and repairs it. Only
// the end of ctx is an error; the rest goes into the verdict.
func (r *round) mend(ctx context.Context, e segment.Entry) error {
	if old := r.troubleOf(e); old.Counted && old.Pieces&^r.silentPieces(e.Info) == 0 && !old.Lost {
		r.giveUp(e, errors.New("the repair waits for its store"), false)
		return nil
	}
	found, err := r.readAndRepair(ctx, e)
	if found == foundRefusal {
		found, err = r.readAndRepair(ctx, e) // a second refusal is no accident
	}
	if found == foundLoss && !r.NoRepair {
		found, err = r.rescue(ctx, e)
	}
	if (found == foundLoss || found == foundMiscoded) && !r.NoRepair {
		err = cmp.Or(err, r.rewrite(ctx, e))
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		// What a full read has left open, no sample may close.
		r.giveUp(e, err, true)
		r.note("segment %v: %v", e.ID, err)
		r.probe(ctx)
	}
	return nil
}

func (r *round) troubleOf(e segment.Entry) (t trouble) {
	if known := r.ledger.verdict(e.ID).trouble; known != nil {
		t = *known
	}
	return t
}

// rescue has the volume look for other copies of what a segment has lost.
func (r *round) rescue(ctx context.Context, e segment.Entry) (finding, error) {
	volume, ok := r.opts.Volume.(Rescuer)
	if !ok || e.Kind == segment.KindMetadata || r.foreignStore() != "" {
		return foundLoss, nil
	}
	repaired, err := volume.Rescue(ctx, e.Info, r.troubleOf(e).LostRanges)
	if r.rewrote = true; err != nil || !repaired {
		return foundLoss, err
	}
	r.record(func(event *Event) { event.Repaired++ })
	r.note("segment %v: repaired with records from this machine's cache", e.ID)
	return r.readAndRepair(ctx, e)
}

func (r *round) readAndRepair(ctx context.Context, e segment.Entry) (finding, error) {
	old, silent := r.troubleOf(e), r.silentPieces(e.Info)
	v, err := r.opts.Segments.Verifier(e.Info)
	if err != nil {
		return foundNothing, err
	}
	scanCtx, began := ctx, time.Now()
	if len(old.Unanswered) > 0 {
		var cancel context.CancelFunc
		scanCtx, cancel = context.WithTimeoutCause(ctx, withheldTime, segment.ErrUnavailable)
		defer cancel()
	}
	scan, err := r.opts.Segments.Scan(scanCtx, e.Info)
	if err != nil {
		return foundNothing, err
	}
	defer scan.Close()
	got := r.readingOf(v, e.Info, scan)
	r.count(got.evidence)
	if miscoded, err := scan.Miscoded(); err != nil {
		return foundNothing, err
	} else if miscoded {
		r.recordMiscoded(e, got)
		return foundMiscoded, nil
	}

	if got.damaged|old.Oversized != 0 {
		if got.missing == e.N() && r.outdated() {
			return foundNothing, errMaybeCollected
		}
		if !r.stillNeeded(ctx, e) {
			return foundNothing, nil
		}
		r.damaged(e, func(latest *evidence, t *trouble) {
			*latest = got.evidence
			t.Pieces = got.damaged | t.Oversized | t.Pieces&got.unanswered
			t.Records, t.Counted, t.Suspected = got.records, true, time.Time{}
			t.Tries, t.Tried, t.Cause = t.Tries+1, time.Now(), ""
			if scan.Lost() {
				t.Tries = max(t.Tries, lostTries)
			}
			if scan.Lost() || scan.Err == nil {
				t.Lost, t.LostRanges = scan.Lost(), scan.LostRanges()
			}
		})
	} else if scan.Err == nil {
		r.ledger.pass(e.ID, got.evidence, began)
		return foundNothing, nil
	}

	if scan.Lost() {
		return foundLoss, noAnswer(scan.Err)
	}
	if got.unanswered != 0 {
		r.ledger.amend(e.ID, func(_ *evidence, t *trouble) {
			t.Unanswered = slices.Concat(got.owed, t.Unanswered)
			t.Unanswered = slices.Compact(t.Unanswered[:min(len(t.Unanswered), maxOwed)])
		})
		if len(old.Unanswered) == 0 && got.unanswered&^silent != 0 && !r.NoRepair {
			if r.probe(ctx); got.unanswered&^r.silentPieces(e.Info) != 0 {
				return foundRefusal, noAnswer(scan.Err)
			}
		}
	}

	// Pieces that a store withholds while it answers otherwise are written too.
	var withheld pieceSet
	if len(old.Unanswered) > 0 {
		r.probe(ctx)
		silent = r.silentPieces(e.Info)
		withheld = got.unanswered &^ silent
	}
	due := got.damaged | old.Oversized | withheld
	if r.NoRepair || due == 0 {
		return foundNothing, noAnswer(scan.Err)
	}
	if foreign := r.foreignStore(); foreign != "" {
		return foundNothing, fmt.Errorf("not repaired, because %s holds another volume", foreign)
	}
	written, err := r.write(ctx, e, scan, due)
	if err != nil {
		return foundNothing, err
	}
	scan.Close()
	return foundNothing, r.confirm(ctx, v, e, slices.Concat(got.witnesses, old.Unanswered), written, (got.unanswered|silent)&^written)
}

// recordMiscoded counts all parity as damaged. It cannot be repaired in place,
// since other bytes would then be sealed under the same nonces and pads.
func (r *round) recordMiscoded(e segment.Entry, got reading) {
	r.damaged(e, func(latest *evidence, t *trouble) {
		*latest = got.evidence
		for piece := e.Layout.Data; piece < e.Layout.Pieces(); piece++ {
			t.Pieces.add(piece)
		}
		t.Records, t.Counted, t.Cause = e.N()-e.K(), true, "its parity does not match its data"
		t.Tries, t.Tried = t.Tries+1, time.Now()
	})
}

func noAnswer(err error) error {
	if err != nil {
		return fmt.Errorf("some records got no answer: %w", err)
	}
	return nil
}

func (r *round) write(ctx context.Context, e segment.Entry, scan *segment.Scan, due pieceSet) (written pieceSet, err error) {
	pieces, err := scan.Repair(ctx, due.list()...)
	r.record(func(event *Event) { event.Pieces += len(pieces) })
	r.ledger.update(func(s *summary) {
		for _, piece := range pieces {
			written.add(piece)
			s.Stores[e.Slot(piece, len(s.Stores))].Repaired++
		}
	})
	if err != nil {
		return written, fmt.Errorf("the repair failed: %w", err)
	}
	return written, nil
}

// confirm challenges a repaired segment where it was damaged, and then afresh.
// unread are the pieces that were neither read nor written.
func (r *round) confirm(ctx context.Context, v *segment.Verifier, e segment.Entry, witnesses []int, written, unread pieceSet) error {
	witnesses = slices.DeleteFunc(witnesses, func(i int) bool { return !written.has(i / e.PieceRecords()) })
	again := r.ask(ctx, v, e.Info, witnesses)
	got, result, err := r.test(ctx, v, e.Info, repairedTest)
	switch {
	case err != nil:
		return err
	case again.wrong|got.wrong != 0:
		return fmt.Errorf("the store took the repair, but still serves damage in %v", again.wrong|got.wrong)
	case again.err != nil || unread == 0 && got.err != nil:
		return noAnswer(cmp.Or(again.err, got.err))
	}
	r.record(func(event *Event) { event.Repaired++ })
	r.note("segment %v: repaired %v", e.ID, written)
	if unread == 0 {
		// Reads that met the damage while it was being repaired are no news.
		r.ledger.pass(e.ID, result, time.Now())
		return nil
	}
	r.ledger.amend(e.ID, func(latest *evidence, t *trouble) {
		*latest = result
		*t = trouble{
			Since: t.Since, Tries: t.Tries, Tried: time.Now(), Suspected: t.Since,
			Pieces: t.Pieces & unread, Records: (t.Pieces & unread).len() * e.PieceRecords(),
			Cause: fmt.Sprintf("%v could not be read", unread),
		}
	})
	return nil
}

// rewrite replaces a segment by a new one, if the volume can do without what it has lost.
func (r *round) rewrite(ctx context.Context, e segment.Entry) error {
	if t := r.troubleOf(e); e.Kind != segment.KindMetadata && t.Lost {
		files, snapshots, err := r.opts.Volume.Users(map[segment.ID][]segment.Range{e.ID: t.LostRanges})
		if err != nil || len(files)+len(snapshots) > 0 {
			return err
		}
	}
	if foreign := r.foreignStore(); foreign != "" {
		return fmt.Errorf("not written anew, because %s holds another volume", foreign)
	}
	if err := r.opts.Volume.Rewrite(ctx, e.ID); err != nil {
		return fmt.Errorf("writing it anew: %w", err)
	}
	r.rewrote = true
	r.record(func(event *Event) { event.Repaired++ })
	r.note("segment %v: what the volume needs of it was written anew", e.ID)
	return nil
}
