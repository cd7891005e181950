package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/backend/segment"
)

const (
	listInterval = 24 * time.Hour
	firstRetry   = 2 * time.Second
	maxBatch     = 1024 // segments in a scheduled round
)

// cycleOf returns the time in which to go once through all segments. It leaves
// a tenth of the period for delays.
func cycleOf(period time.Duration) time.Duration { return period - period/10 }

// retryDelay returns the wait after that many failed attempts. Each makes it four
// times as long. It depends only on the count, so that it survives a restart.
func retryDelay(attempts int, limit time.Duration) time.Duration {
	if attempts == 0 {
		return 0
	}
	return min(firstRetry<<(2*min(attempts-1, 12)), limit)
}

// A planner works out what is due. It belongs to one call of Scheduler.Run.
type planner struct {
	ledger  *ledger.Ledger
	tracker *monitor.Tracker
	cycle   time.Duration

	storeChecks     int // the checks of the stores since storeRetryLimit changed
	lastStoreCheck  time.Time
	storeRetryLimit time.Duration // the longest wait for the kind of problem that the stores have
}

func (p *planner) countStoreCheck() { p.storeChecks, p.lastStoreCheck = p.storeChecks+1, time.Now() }

// dueStores returns how long it is until the stores should be listed, and until
// those with a problem should be probed again.
func (p *planner) dueStores(now time.Time) (untilListing, untilProbe time.Duration) {
	limit := time.Duration(0)
	for slot, store := range p.tracker.Refresh() {
		if store.Silent || p.tracker.Down(slot) {
			limit = PollInterval / 4
		} else if limit == 0 && (store.Problem != "" || len(store.Faults) > 0) {
			limit = time.Hour // each attempt costs a listing
		}
	}
	untilListing = min(listInterval, p.cycle) - now.Sub(p.ledger.Summary().Listed).Abs()
	if limit != p.storeRetryLimit {
		p.storeChecks, p.storeRetryLimit = 0, limit
	}
	if limit == 0 {
		return untilListing, PollInterval
	}
	untilProbe = retryDelay(p.storeChecks, min(limit, p.cycle)) - now.Sub(p.lastStoreCheck).Abs()
	if p.ledger.Stores().AllSilent() {
		untilListing = untilProbe
	}
	return untilListing, untilProbe
}

// dueSegments returns the segments to work on now: those with a problem, then new
// ones, then the oldest. If there is none, next is the time until there is.
func (p *planner) dueSegments(entries []segment.Entry, now time.Time) (due []segment.Entry, next time.Duration) {
	next = PollInterval
	if p.ledger.Stores().AllSilent() {
		return nil, next
	}
	stores := p.tracker.Refresh()
	var returned time.Time
	for _, store := range stores {
		if store.Returned.After(returned) {
			returned = store.Returned
		}
	}
	outage := stores.AnySilent()
	var untested []segment.Entry
	var passed []aged
	risk := map[segment.ID]float64{}
	for i, e := range entries {
		v := p.ledger.Verdict(e.ID)
		switch problem := v.Problem; {
		case problem != nil:
			delay := retryDelay(problem.Attempts, p.cycle)
			if problem.Attempts > 0 && outage && problem.Pieces&^stores.SilentPieces(e.Info) == 0 {
				delay = p.cycle // nothing can change before the store is back
			}
			if wait := delay - now.Sub(problem.LastAttempt).Abs(); wait <= 0 || problem.LastAttempt.Before(returned) {
				due, risk[e.ID] = append(due, e), problem.Risk(e.Info)
			} else {
				next = min(next, wait)
			}
		case !v.Tested() || v.Time().After(now.Add(PollInterval)): // the second means that the clock was set back
			untested = append(untested, e)
		default:
			passed = append(passed, aged{i, now.Sub(v.Time())})
		}
	}
	slices.SortFunc(due, func(a, b segment.Entry) int { return cmp.Compare(risk[b.ID], risk[a.ID]) })
	slices.SortFunc(untested, func(a, b segment.Entry) int { return a.Sealed.Compare(b.Sealed) })
	due = append(due, untested...)

	count, wait := spread(passed, p.cycle)
	for _, s := range passed[:min(count, maxBatch)] {
		due = append(due, entries[s.index])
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
		slack[i] = cycle - s.age
		if i+1 < len(slack) {
			slack[i] = min(slack[i], slack[i+1]-pace)
		}
	}
	if slack[0] > 0 {
		return 0, slack[0]
	}
	// What is nearly due comes along, so that a large volume has fewer rounds.
	soon := min(PollInterval, cycle/20)
	for count < len(slack) && slack[count] <= soon {
		count++
	}
	return count, 0
}
