package audit

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	listEvery = 24 * time.Hour
	// lookEvery bounds the scheduler's sleep. Timers stop while a machine is
	// suspended, and verdicts age all the same.
	lookEvery = time.Minute
	// firstRetry is the wait after a first failure. Each further one makes it
	// four times as long.
	firstRetry = 2 * time.Second
	// minPause keeps a stream of new heads from keeping the scheduler busy.
	minPause = 250 * time.Millisecond
	maxBatch = 1024 // segments in a scheduled round
)

// Run tests every segment once in each period, lists the stores daily and
// repairs what it finds, until ctx ends.
func (a *Auditor) Run(ctx context.Context) {
	s := scheduler{Auditor: a}
	for {
		wait, effort, err := s.step(ctx)
		if ctx.Err() != nil {
			return
		} else if err != nil {
			a.opts.Log.Error().Err(err).Msg("a scheduled audit failed")
			wait = lookEvery
		}
		pause := min(max(minPause, restFactor*effort), lookEvery)
		if ctxsync.Sleep(ctx, pause) != nil {
			return
		}
		select {
		case <-time.After(min(wait, lookEvery) - pause):
		case <-a.wake:
		case <-ctx.Done():
			return
		}
	}
}

type scheduler struct {
	*Auditor
	storeTries int // checks in a row that left some store with a problem
	storeTried time.Time
	storeLimit time.Duration // the longest wait for that kind of problem
}

// cycle is the time in which the schedule goes once through all segments. It
// leaves a tenth of the period for delays.
func (a *Auditor) cycle() time.Duration { return a.opts.Every - a.opts.Every/10 }

func backoff(tries int, limit time.Duration) time.Duration {
	if tries == 0 {
		return 0
	}
	return min(firstRetry<<(2*min(tries-1, 12)), limit)
}

// step runs a round if one is due. It returns how long nothing else is, and
// how long it took to find that out.
func (s *scheduler) step(ctx context.Context) (wait, effort time.Duration, err error) {
	s.urgent.Store(false)
	now := time.Now()
	entries, err := catalog(s.opts.Volume)
	if err != nil {
		return 0, 0, err
	}
	due, next := s.due(entries, now)
	listing, greeting := s.storesDue(now)
	if wait = min(next, listing, greeting); len(due) == 0 && wait > 0 {
		// A verdict can also change by growing old.
		if status, err := s.tally(s.opts.Volume.Segments); err == nil {
			s.alert(status.Settled)
		}
		return wait, time.Since(now), nil
	}
	effort = time.Since(now)
	if err := s.awaitLull(ctx); err != nil {
		return 0, 0, err
	}

	ctx, r, err := s.begin(ctx, kindScheduled, Request{})
	if err != nil {
		return 0, 0, err
	}
	defer r.end()
	if entries, err = catalog(s.opts.Volume); err != nil { // the turn may have been long in coming
		return 0, 0, err
	}
	s.ledger.prune(entries)
	inspect := false
	if min(listing, greeting) <= 0 {
		inspect = r.greet(ctx) || listing <= 0 || slices.ContainsFunc(s.stores(), s.hasFaults)
		defer func() { s.storeTries, s.storeTried = s.storeTries+1, time.Now() }()
	}
	if inspect {
		r.inspect(ctx, entries)
	} else if len(due) > 0 && !r.allSilent() {
		r.retraceOnly(ctx, entries)
	}
	due, _ = s.due(entries, time.Now())
	return 0, effort, r.work(ctx, due)
}

func (s *scheduler) hasFaults(store storeRecord) bool { return len(store.Faults) > 0 && !store.Silent }

// storesDue returns how long it is until the stores should be listed, and
// until those with a problem should be tried again.
func (s *scheduler) storesDue(now time.Time) (listing, greeting time.Duration) {
	limit := time.Duration(0)
	for slot, store := range s.stores() {
		if store.Silent || s.pool.At(slot).Meter.Down() {
			limit = lookEvery / 4
		} else if limit == 0 && (store.Problem != "" || len(store.Faults) > 0) {
			limit = time.Hour // each try is a listing
		}
	}
	listing = min(listEvery, s.cycle()) - now.Sub(s.ledger.read().Listed).Abs()
	if limit != s.storeLimit {
		s.storeTries, s.storeLimit = 0, limit
	}
	if limit == 0 {
		return listing, lookEvery
	}
	greeting = backoff(s.storeTries, min(limit, s.cycle())) - now.Sub(s.storeTried).Abs()
	if s.allSilent() {
		listing = greeting
	}
	return listing, greeting
}

// due returns the segments to work on now: those in trouble, new ones, and then
// those whose turn has come. If there is none, next is the time until there is.
func (s *scheduler) due(entries []segment.Entry, now time.Time) (due []segment.Entry, next time.Duration) {
	next = lookEvery
	if s.allSilent() {
		return nil, next
	}
	var returned time.Time
	for _, store := range s.stores() {
		if store.Returned.After(returned) {
			returned = store.Returned
		}
	}
	outage := s.anySilent()
	var fresh []segment.Entry
	var passed []aged
	danger := map[segment.ID]float64{}
	for i, e := range entries {
		v := s.ledger.verdict(e.ID)
		switch t := v.trouble; {
		case t != nil:
			retry := backoff(t.Tries, s.cycle())
			if t.Tries > 0 && outage && t.Pieces&^s.silentPieces(e.Info) == 0 {
				retry = s.cycle() // nothing can change before the store is back
			}
			if wait := retry - now.Sub(t.Tried).Abs(); wait <= 0 || t.Tried.Before(returned) {
				due, danger[e.ID] = append(due, e), t.danger(e.Info)
			} else {
				next = min(next, wait)
			}
		case v.Time == 0 || v.time().After(now.Add(lookEvery)): // or the clock was set back
			fresh = append(fresh, e)
		default:
			passed = append(passed, aged{i, now.Sub(v.time())})
		}
	}
	slices.SortFunc(due, func(a, b segment.Entry) int { return cmp.Compare(danger[b.ID], danger[a.ID]) })
	slices.SortFunc(fresh, func(a, b segment.Entry) int { return a.Sealed.Compare(b.Sealed) })
	due = append(due, fresh...)

	count, wait := spread(passed, s.cycle())
	for _, p := range passed[:min(count, maxBatch)] {
		due = append(due, entries[p.index])
	}
	return due[:min(len(due), maxBatch)], min(next, wait)
}

// aged is a segment and the time since its latest test.
type aged struct {
	index int
	age   time.Duration
}

// spread sorts segments oldest first, and returns how many are due, or else
// how long it is until one is.
//
// Tests go at an even pace of one in cycle/n. The oldest segment is due when
// waiting any longer would, at that pace, let some segment get older than
// cycle. So segments that were written together drift apart, and the schedule
// needs no memory but the verdicts.
func spread(segments []aged, cycle time.Duration) (count int, wait time.Duration) {
	if len(segments) == 0 {
		return 0, cycle
	}
	slices.SortFunc(segments, func(a, b aged) int { return cmp.Compare(b.age, a.age) })
	pace := cycle / time.Duration(len(segments))
	// slack[i] is how long the test of segment i can wait, were it the next.
	slack := make([]time.Duration, len(segments))
	for i, s := range slices.Backward(segments) {
		if slack[i] = cycle - s.age; i+1 < len(slack) {
			slack[i] = min(slack[i], slack[i+1]-pace)
		}
	}
	if slack[0] > 0 {
		return 0, slack[0]
	}
	// What is nearly due comes along, so that a large volume has fewer rounds.
	soon := min(lookEvery, cycle/20)
	for count < len(slack) && slack[count] <= soon {
		count++
	}
	return count, 0
}
