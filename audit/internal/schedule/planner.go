package schedule

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/least"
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
	ages    []time.Duration // is reused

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

// A workload is what one reading of the catalog finds to do.
type workload struct {
	// due are the segments to work on now: those with a problem, then new ones, then the oldest.
	due      []segment.Entry
	next     time.Duration   // if there is none, the time until there is
	metadata []segment.Entry // all of that kind, due or not
	// hurry says that the tests are well behind, and that a volume which is always in use could not catch up between pauses.
	hurry bool
}

// A ranked segment comes before those of a higher rank.
type ranked struct {
	segment.Entry
	rank float64
}

func newRanking() *least.List[ranked] {
	return &least.List[ranked]{N: maxBatch, Compare: func(a, b ranked) int { return cmp.Compare(a.rank, b.rank) }}
}

// dueSegments keeps eight bytes for each segment, besides those that it returns.
func (p *planner) dueSegments(segments catalog.Source, now time.Time) (w workload, err error) {
	w.next = PollInterval
	if p.ledger.Stores().AllSilent() {
		return w, nil
	}
	stores := p.tracker.Refresh()
	var returned time.Time
	for _, store := range stores {
		if store.Returned.After(returned) {
			returned = store.Returned
		}
	}
	outage, future := stores.AnySilent(), now.Add(PollInterval).UnixNano()
	problems, untested, oldest := newRanking(), newRanking(), newRanking()
	p.ages = p.ages[:0]
	err = p.ledger.Each(segments, func(e *segment.Entry, v ledger.Verdict) {
		if e.Kind == segment.KindMetadata {
			w.metadata = append(w.metadata, *e)
		}
		switch problem := v.Problem; {
		case problem != nil:
			delay := retryDelay(problem.Attempts, p.cycle)
			if problem.Attempts > 0 && outage && problem.Pieces&^stores.SilentPieces(e.Info) == 0 {
				delay = p.cycle // nothing can change before the store is back
			}
			if wait := delay - now.Sub(problem.LastAttempt).Abs(); wait <= 0 || problem.LastAttempt.Before(returned) {
				problems.Add(ranked{*e, -problem.Risk(e.Info)})
			} else {
				w.next = min(w.next, wait)
			}
		case !v.Tested() || v.UnixNano > future: // the second means that the clock was set back
			untested.Add(ranked{*e, float64(e.Sealed.Sub(now))})
		default:
			age := time.Duration(now.UnixNano() - v.UnixNano)
			p.ages = append(p.ages, age)
			oldest.Add(ranked{*e, -float64(age)})
		}
	})
	count, wait := spread(p.ages, p.cycle)
	for _, r := range slices.Concat(problems.Sorted(), untested.Sorted(), oldest.Sorted()[:min(count, maxBatch)]) {
		w.due = append(w.due, r.Entry)
	}
	w.due, w.next = w.due[:min(len(w.due), maxBatch)], min(w.next, max(wait, 0))
	w.hurry = -wait > p.cycle/20 && p.cycle < time.Duration(len(p.ages))*2*maxPause
	return w, err
}

// spread is given the times since the segments' latest tests, and sorts them. It
// returns how many of the oldest are due, and how long it is until one is, which is negative if it is late.
//
// Tests go at an even pace of one in cycle/n. The oldest segment is due when
// waiting any longer would, at that pace, let some segment get older than
// cycle. So segments that were written together drift apart, and the schedule
// needs no memory but the verdicts.
func spread(ages []time.Duration, cycle time.Duration) (count int, wait time.Duration) {
	if len(ages) == 0 {
		return 0, cycle
	}
	slices.Sort(ages)
	// What is nearly due comes along, so that a large volume has fewer rounds.
	pace, soon := cycle/time.Duration(len(ages)), min(PollInterval, cycle/20)
	// slack is how long the test of a segment can wait, were it the next. It falls with the age.
	slack := time.Duration(math.MaxInt64)
	for _, age := range ages {
		if slack = min(cycle-age, slack-pace); slack <= soon {
			count++
		}
	}
	if slack > 0 {
		return 0, slack
	}
	return count, slack
}
