package audit

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// watchEvery is how often Watch asks for the volume's standing.
	watchEvery = time.Second
	// maxStreamChallenges bounds what each round asks of the newest head's streams.
	maxStreamChallenges = 16
)

// A Concern is something that keeps a volume from being healthy, and is not
// about any one segment.
type Concern struct {
	// Kind is "fork", "uploads", "stores" or "unplaced".
	Kind   string `json:"kind"`
	State  State  `json:"state"`
	Detail string `json:"detail"`
}

const (
	concernFork     = "fork"
	concernUploads  = "uploads"
	concernStores   = "stores"
	concernUnplaced = "unplaced"
)

func (a *Auditor) standing() anchor.Standing {
	if v, ok := a.opts.Volume.(Witness); ok {
		return v.Standing()
	}
	return anchor.Standing{}
}

func concernsOf(s anchor.Standing) []Concern {
	concerns := []Concern{}
	add := func(kind string, state State, err error) {
		if err != nil {
			concerns = append(concerns, Concern{kind, state, err.Error()})
		}
	}
	add(concernFork, Degraded, s.Forked)
	add(concernUploads, Unproven, s.Stalled)
	add(concernStores, Unproven, s.Unchecked)
	return concerns
}

// Watch raises the alerts that come with no round: of uploads that have
// stopped, of a fork, and of verdicts that grow old while nothing renews them.
// It makes no request, so nothing that stops an audit stops it. It returns when ctx ends.
func (a *Auditor) Watch(ctx context.Context) {
	type outline struct {
		forked, stalled, unchecked bool
		setbacks                   int
	}
	var last outline
	var due time.Time
	for ctxsync.Sleep(ctx, watchEvery) == nil {
		began, s := time.Now(), a.standing()
		now := outline{s.Forked != nil, s.Stalled != nil, s.Unchecked != nil, s.Setbacks}
		if now == last && began.Before(due) {
			continue
		}
		if status, err := a.Summary(); err == nil {
			a.alert(status.Settled)
		}
		last, due = now, time.Now().Add(max(lookEvery/4, restFactor*time.Since(began)))
	}
}

// retrace goes the way that a new machine would: to the configuration, and
// to the highest head that is listed. It returns, for each
// store, why it could not be checked.
func (r *round) retrace(ctx context.Context) []error {
	witness, _ := r.opts.Volume.(Witness)
	var history sync.WaitGroup
	if witness != nil {
		history.Go(func() { witness.CheckHistory(ctx) })
	}
	head, faults := r.findFaults(ctx)
	history.Wait() // before a repair can hide that a store has gone back
	repaired := r.event.Objects
	problems := r.mendFaults(ctx, head, faults)
	if witness != nil && r.event.Objects > repaired {
		witness.CheckHistory(ctx)
	}
	return problems
}

// retraceOnly is for a round that does not list the stores, and so would not
// notice that the head's streams are gone.
func (r *round) retraceOnly(ctx context.Context, entries []segment.Entry) {
	problems := r.retrace(ctx)
	r.challengeStreams(ctx, entries)
	r.eachStore(func(slot int) {
		if problems[slot] != nil && ctx.Err() == nil {
			r.setProblem(slot, problems[slot], false)
		}
	})
	if errors.Join(problems...) != nil {
		r.probe(ctx)
	}
}

// challengeStreams asks for one record of each segment of metadata, which shows
// one that is gone long before its next test would.
func (r *round) challengeStreams(ctx context.Context, entries []segment.Entry) {
	var streams []segment.Entry
	for _, e := range entries {
		if e.Kind != segment.KindMetadata {
			continue
		}
		if v := r.ledger.verdict(e.ID); v.Time != 0 && v.trouble == nil { // the others are due anyway
			streams = append(streams, e)
		}
	}
	rand.Shuffle(len(streams), func(i, j int) { streams[i], streams[j] = streams[j], streams[i] })
	var wg sync.WaitGroup
	for _, e := range streams[:min(len(streams), maxStreamChallenges)] {
		wg.Go(func() { r.challengeOnce(ctx, e) })
	}
	wg.Wait()
}

func (r *round) challengeOnce(ctx context.Context, e segment.Entry) {
	v, err := r.opts.Segments.Verifier(e.Info)
	var indexes []int
	if err == nil {
		indexes, err = draw(e.Info, 1)
	}
	if err != nil {
		r.giveUp(e, err, false)
		return
	}
	got := r.ask(ctx, v, e.Info, indexes)
	if ctx.Err() != nil || got.wrong == 0 && len(got.unanswered) == 0 {
		return
	}
	r.ledger.amend(e.ID, func(_ *evidence, t *trouble) {
		if t.Unanswered = got.unanswered; got.wrong != 0 {
			t.Suspected = time.Now()
		}
	})
}

// findUnplaced looks for loss that no segment shows: data that was gone before its upload.
func (r *round) findUnplaced() error {
	witness, ok := r.opts.Volume.(Witness)
	if !ok {
		return nil
	}
	files, snapshots, err := witness.Unplaced()
	if err != nil {
		r.note("looking for data that is in no segment: %v", err)
		return err
	}
	slices.Sort(files)
	r.ledger.update(func(s *summary) {
		s.Unplaced = unplaced{files[:min(len(files), maxAtRisk)], snapshots[:min(len(snapshots), maxAtRisk)]}
	})
	return nil
}
