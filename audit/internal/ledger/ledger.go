// Package ledger holds all that an auditor remembers: a verdict for each segment,
// a record for each store, and the history of rounds. It makes no request, and
// does not know how the evidence was gathered.
//
// Its types are the stored format of the audit log. The order of Evidence's
// fields and the JSON names of all others must not change.
package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/logfile"
	"github.com/porfs/porfs/backend/segment"
)

// maxEvents bounds the history.
const maxEvents = 1000

// A Ledger is kept in memory, with a log file behind it. It is safe for
// concurrent use. Callbacks run with its lock held, and must not call it.
type Ledger struct {
	log zerolog.Logger

	mu       sync.Mutex    // guards all fields below
	file     *logfile.File // nil once closed
	verdicts table
	summary  Summary
	events   []Event
	revision int // rises whenever a Problem changes
	// invalidations rises whenever the latest listing stops counting.
	invalidations int
	voided        time.Time // when the verdicts last stopped counting
}

// Open locks a folder, and loads the ledger in it.
func Open(dir string, log zerolog.Logger) (*Ledger, error) {
	l := &Ledger{log: log}
	file, intact, err := logfile.Open(dir, l.replay)
	if err != nil {
		return nil, err
	}
	l.file = file
	if !intact {
		// The unreadable part may have recorded damage, so no passed test counts.
		l.verdicts.deleteFunc(func(_ segment.ID, p *Problem) bool { return p == nil })
		l.summary.Listed = time.Time{}
	}
	return l, nil
}

// Verdict returns what is known of a segment.
func (l *Ledger) Verdict(id segment.ID) Verdict {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.verdicts.get(id)
}

// Each calls fn with each segment of a source and its verdict, without the lock. It takes that
// once for many segments, so that two callers do not spend their time waiting for each other.
func (l *Ledger) Each(segments catalog.Source, fn func(*segment.Entry, Verdict)) error {
	const batch = 128
	entries, verdicts := make([]segment.Entry, 0, batch), make([]Verdict, batch)
	deliver := func() {
		l.mu.Lock()
		for i := range entries {
			verdicts[i] = l.verdicts.get(entries[i].ID)
		}
		l.mu.Unlock()
		for i := range entries {
			fn(&entries[i], verdicts[i])
		}
		entries = entries[:0]
	}
	err := catalog.Each(segments, func(e segment.Entry) {
		if entries = append(entries, e); len(entries) == batch {
			deliver()
		}
	})
	deliver()
	return err
}

// Revision returns a number that rises whenever any segment's Problem changes.
func (l *Ledger) Revision() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.revision
}

// RecordPass records a test that a segment passed. That clears its Problem,
// except for a suspicion that arose after the test began.
func (l *Ledger) RecordPass(id segment.ID, e Evidence, began time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if began.Before(l.voided) {
		return // it was a test of other stores
	}
	v := Verdict{Evidence: e}
	if p := l.verdicts.get(id).Problem; p != nil {
		l.revision++
		if p.Suspected.After(began) {
			v.Problem = &Problem{Since: p.Suspected, Suspected: p.Suspected}
		}
	}
	l.put(id, v)
}

// RecordProblem gives a segment a Problem, or changes the one that it has.
// change gets a copy of what is known.
func (l *Ledger) RecordProblem(id segment.ID, change func(*Evidence, *Problem)) (before, after Problem) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.verdicts.get(id)
	before = Problem{Since: time.Now()}
	if v.Problem != nil {
		before = *v.Problem
	}
	next := before
	change(&v.Evidence, &next)
	v.Problem = &next
	l.revision++
	l.put(id, v)
	return before, next
}

// RecordSuspicion records that only a full read can clear a segment. It reports
// whether the segment was not suspected before.
func (l *Ledger) RecordSuspicion(id segment.ID) (first bool) {
	before, _ := l.RecordProblem(id, func(_ *Evidence, p *Problem) { p.Suspected = time.Now() })
	return before.Suspected.IsZero()
}

// Prune forgets the segments that a source lacks. An upload can raise a
// suspicion before its segment is in the catalog, so recent problems stay.
func (l *Ledger) Prune(segments catalog.Source) error {
	needed := catalog.Open(segments) // which is read without the lock
	defer needed.Close()
	var ids []segment.ID
	for b := range buckets {
		for ids = ids[:0]; needed.More && bucketOf(needed.Entry.ID) == b; needed.Advance() {
			ids = append(ids, needed.Entry.ID)
		}
		if needed.Err != nil {
			return fmt.Errorf("reading the catalog of segments: %w", needed.Err)
		}
		l.pruneBucket(b, ids)
	}
	return nil
}

func (l *Ledger) pruneBucket(b int, needed []segment.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.verdicts.deleteIn(b, func(id segment.ID, p *Problem) bool {
		if len(needed) > 0 && needed[0] == id { // as it mostly is
			needed = needed[1:]
			return false
		}
		if _, ok := slices.BinarySearchFunc(needed, id, segment.ID.Compare); ok || p != nil && time.Since(p.Since) <= 24*time.Hour {
			return false
		}
		l.write(forgetEntry(id))
		return true
	})
}

// AddEvent adds a round to the history, and its cost to the total.
func (l *Ledger) AddEvent(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.summary.Spent.Add(e.Cost)
	if last := len(l.events) - 1; last >= 0 && l.events[last].merge(e, max(l.summary.Every/100, time.Minute)) {
		l.write(jsonEntry(entryLastEvent, l.events[last]))
		return
	}
	l.pushEvent(e)
	l.write(jsonEntry(entryEvent, e))
}

// pushEvent drops the oldest event if the history is full. l.mu is held.
func (l *Ledger) pushEvent(e Event) {
	l.events = append(l.events[max(0, len(l.events)+1-maxEvents):], e)
}

// History returns the latest events, oldest first.
func (l *Ledger) History() []Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.events)
}

// Save makes the ledger durable. A failure is only logged, since it is no reason
// to stop auditing.
func (l *Ledger) Save() {
	if err := l.sync(); err != nil {
		l.log.Error().Err(err).Msg("cannot save the audit log")
	}
}

// Close saves the ledger and releases its folder. Later changes stay in memory.
func (l *Ledger) Close() error {
	err := l.sync()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		err, l.file = cmp.Or(err, l.file.Close()), nil
	}
	return err
}
