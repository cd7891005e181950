package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

const (
	maxConfidence = 1 - 1e-9
	maxNotes      = 8
)

// A Request says what an audit covers, and how. Its zero value samples every
// segment and repairs what it finds.
type Request struct {
	// Path limits the audit to what recovering one file or folder takes.
	Path string
	// Full checks every record, instead of a sample.
	Full bool
	// Confidence is that of each segment's test. Zero means DefaultConfidence.
	Confidence float64
	NoRepair   bool
	// Prover replaces the one in the Options.
	Prover   *Prover
	Progress Progress
}

// Progress is told how many segments a stage has done. Calls do not overlap.
type Progress func(stage string, done, total int)

func (p Progress) report(stage string, done, total int) {
	if p != nil && total > 0 {
		p(stage, done, total)
	}
}

// CheckConfidence refuses a confidence that no test can have.
func CheckConfidence(c float64) error {
	if !(c >= 0.5 && c <= maxConfidence) {
		return fmt.Errorf("the confidence is %v, but must be from 0.5 to 0.999999999, as in 0.999", c)
	}
	return nil
}

// A round is one turn of work: check the stores, test some segments, and mend
// those that need it.
type round struct {
	*Auditor
	Request
	usage   backend.Usage
	began   []segment.Entry // the catalog when a request began
	rewrote bool            // data may have been moved into new segments

	proverErr error // why the prover is asked no more

	mu    sync.Mutex
	event Event
}

// begin waits for the turn. The round must be ended.
func (a *Auditor) begin(ctx context.Context, kind string, req Request) (context.Context, *round, error) {
	req.Confidence = cmp.Or(req.Confidence, DefaultConfidence)
	if err := CheckConfidence(req.Confidence); err != nil {
		return nil, nil, err
	}
	if !unasked(kind) {
		a.waiting.Add(1)
		defer a.waiting.Add(-1)
	}
	select {
	case a.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	}
	req.NoRepair = req.NoRepair || a.opts.ReadOnly
	req.Prover = cmp.Or(req.Prover, a.opts.Prover)
	r := &round{Auditor: a, Request: req, event: Event{Time: time.Now(), Kind: kind}}
	return backend.Uncached(backend.WithUsage(ctx, &r.usage)), r, nil
}

func (r *round) end() {
	defer func() { <-r.turn }()
	r.event.Until = time.Now()
	r.event.Cost.add(costOf(r.usage.Stats()))
	r.event.State = Unproven
	if s, err := r.tally(r.opts.Volume.Segments); err == nil {
		r.event.State = s.Settled
	}
	r.ledger.log(r.event)
	r.alert(r.event.State)
	r.save()
}

// record changes the round's event.
func (r *round) record(change func(*Event)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.event)
}

func (r *round) note(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	r.opts.Log.Warn().Str("detail", text).Msg("audit")
	r.record(func(e *Event) {
		if len(e.Notes) < maxNotes && !slices.Contains(e.Notes, text) {
			e.Notes = append(e.Notes, text)
		}
	})
}

// count adds a test to the round's event.
func (r *round) count(e evidence) {
	r.record(func(event *Event) {
		if event.Weakest = weaker(event.Weakest, e.test()); e.Method == methodDirect {
			event.Challenges += int(e.Challenges)
		}
	})
}

// cutShort reports whether scheduled tests should make way for a request, or
// for a segment that is suspected of damage.
func (r *round) cutShort() bool {
	return unasked(r.event.Kind) && (r.waiting.Load() > 0 || r.urgent.Load())
}

// Audit lists the stores, tests segments and repairs them. It returns the
// status of the segments that it covered.
func (a *Auditor) Audit(ctx context.Context, req Request) (*Status, error) {
	return a.request(ctx, "audit", req, func(verdict) bool { return true })
}

// Repair lists the stores, and then tests and mends every segment that is not
// healthy.
func (a *Auditor) Repair(ctx context.Context, progress Progress) (*Status, error) {
	if a.opts.ReadOnly {
		return nil, errors.New("cannot repair: the volume is open for reading or auditing only")
	}
	return a.request(ctx, "repair", Request{Progress: progress}, func(v verdict) bool {
		return v.trouble != nil || a.overdue(v, time.Now())
	})
}

func (a *Auditor) request(ctx context.Context, kind string, req Request, chosen func(verdict) bool) (*Status, error) {
	if _, err := a.scope(req.Path); err != nil {
		return nil, err
	}
	ctx, r, err := a.begin(ctx, kind, req)
	if err != nil {
		return nil, err
	}
	err = r.cover(ctx, chosen)
	r.end()
	if err != nil {
		return nil, err
	}
	return r.result()
}

func (a *Auditor) scope(path string) ([]segment.Entry, error) {
	if path == "" {
		return catalog(a.opts.Volume)
	}
	entries, err := a.opts.Volume.SegmentsOf(path)
	return sorted(entries), err
}

func (r *round) cover(ctx context.Context, chosen func(verdict) bool) error {
	entries, err := catalog(r.opts.Volume)
	if err != nil {
		return err
	}
	r.began = slices.Clone(entries)
	r.ledger.prune(entries)
	r.greet(ctx)
	r.inspect(ctx, entries)
	if r.Path != "" {
		if entries, err = r.scope(r.Path); err != nil {
			return err
		}
	}
	err = r.work(ctx, slices.DeleteFunc(entries, func(e segment.Entry) bool { return !chosen(r.ledger.verdict(e.ID)) }))
	if err != nil || !r.rewrote {
		return err
	}
	if entries, err = r.scope(r.Path); err != nil {
		return err
	}
	return r.work(ctx, slices.DeleteFunc(entries, func(e segment.Entry) bool { return r.ledger.verdict(e.ID) != verdict{} }))
}

// result returns the status of the round's scope, less what was written while
// it ran and has not been tested.
func (r *round) result() (*Status, error) {
	entries, err := r.scope(r.Path)
	if err != nil {
		return nil, err
	}
	s, err := r.status(func(fn func(segment.Entry) error) error {
		for _, e := range entries {
			if _, old := find(r.began, e.ID); old || r.ledger.verdict(e.ID) != (verdict{}) {
				_ = fn(e) // the tally has no errors
			}
		}
		return nil
	})
	if err == nil {
		s.Last = &r.event
	}
	return s, err
}

// work mends the segments that are known to need it, tests the others, and
// mends those that fail.
func (r *round) work(ctx context.Context, entries []segment.Entry) error {
	if r.allSilent() && r.Prover == nil {
		return context.Cause(ctx)
	}
	var known, rest []segment.Entry
	for _, e := range entries {
		if t := r.ledger.verdict(e.ID).trouble; t != nil && t.Pieces != 0 {
			known = append(known, e)
		} else {
			rest = append(rest, e)
		}
	}
	if err := r.mendAll(ctx, known); err != nil {
		return err
	}
	r.record(func(e *Event) { e.Tested += len(known) })
	failed, err := r.testAll(ctx, rest)
	if err != nil {
		return err
	}
	return r.mendAll(ctx, failed)
}

// testAll returns the segments that it takes a full read to judge or to mend.
func (r *round) testAll(ctx context.Context, entries []segment.Entry) (failed []segment.Entry, err error) {
	if r.Prover != nil {
		if entries, err = r.prove(ctx, entries); err != nil {
			return nil, err
		}
	}
	if r.Full {
		r.record(func(e *Event) { e.Tested += len(entries) })
		return entries, nil
	}
	return r.sampleAll(ctx, entries)
}

// stillNeeded asks, after damage was seen, whether it is the work of garbage
// collection. If that cannot be told, the segment stays suspect.
func (r *round) stillNeeded(ctx context.Context, e segment.Entry) bool {
	err := r.opts.Volume.Refresh(ctx)
	needed := false
	if err == nil {
		_, needed, err = r.opts.Volume.Segment(e.ID)
	}
	if err != nil && ctx.Err() == nil {
		r.giveUp(e, fmt.Errorf("cannot tell whether the volume still needs it: %w", err), true)
	}
	return needed && err == nil
}

// giveUp records why a segment could not be judged this time.
func (r *round) giveUp(e segment.Entry, cause error, suspect bool) {
	r.ledger.amend(e.ID, func(_ *evidence, t *trouble) {
		if suspect {
			t.Suspected = time.Now()
		}
		t.Tries, t.Tried, t.Cause = t.Tries+1, time.Now(), cause.Error()
	})
}

// damaged records damage, and sounds the alarm before any repair can hide it.
func (r *round) damaged(e segment.Entry, change func(*evidence, *trouble)) {
	before, after := r.ledger.amend(e.ID, change)
	r.ledger.update(func(s *summary) {
		for _, piece := range (after.Pieces &^ before.Pieces).list() {
			s.Stores[e.Slot(piece, len(s.Stores))].Damaged++
		}
	})
	if before.Pieces == 0 {
		r.record(func(e *Event) { e.Damaged++ })
	}
	if after.state() > before.state() {
		r.note("segment %v is %v: %s", e.ID, after.state(), after.describe(e.Info))
	}
	if after.state() > r.ledger.read().Alerted {
		r.alert(after.state())
	}
}
