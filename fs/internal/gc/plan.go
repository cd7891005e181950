package gc

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/usage"
)

const (
	// Each head of a pass retires at most batchSegments, and writes at most batchFill.
	batchSegments = 4096
	batchFill     = 4

	// The entries of the journal at which a pass replaces it by a checkpoint.
	thoroughJournal   = 4
	backgroundJournal = 100
	// A large checkpoint waits for one entry for every entryWorth of its size, up to longestJournal.
	entryWorth     = 1 << 20
	longestJournal = journal.MaxEntries / 2
	// removalSize is about what retiring a segment adds to the journal.
	removalSize = 100
)

// A plan is what a pass is going to do.
type plan struct {
	parts *Parts
	opts  Options

	head journal.Head

	survey   *usage.Survey // nil if a quick pass does without one
	surveyed milestone     // the state of that survey, or else of the last
	live     int64
	// batches are the retired segments, by the head that gives them up. Their
	// live data, if any, moves to new segments.
	retired    []*usage.Segment
	batches    [][]*usage.Segment
	checkpoint bool // the last of those heads, or else one more, replaces the journal
}

// newPlan asks no store. The state stays open for as long as the plan is used. last is nil unless the pass is a quick one.
func newPlan(parts *Parts, opts Options, head journal.Head, state meta.Reader, last *recall) (p *plan, err error) {
	client := parts.Stores.Client
	p = &plan{parts: parts, opts: opts, head: head}
	if p.surveyed, err = milestoneOf(head, state); err != nil {
		return nil, err
	}
	// A checkpoint reads all rows in any case, and needs a survey to leave out dead links.
	if last != nil && !last.surveyDue(p.surveyed) && !p.wantsCheckpoint() {
		p.surveyed, p.live = last.surveyed, last.live
	} else {
		chooser := usage.NewChooser(client.Layout(), !opts.Background, parts.Limit)
		if p.survey, err = usage.Take(state, client.Shapes(), chooser.Add); err != nil {
			return nil, err
		}
		p.live, p.retired = p.survey.LiveBytes, chooser.Chosen(&p.survey.Inline)
	}
	p.batches = inBatches(p.retired, client.Layout())
	p.checkpoint = p.wantsCheckpoint()
	return p, nil
}

// unneeded returns the segments that the plan does without.
func (p *plan) unneeded() map[segment.ID]bool {
	ids := map[segment.ID]bool{}
	for _, seg := range p.retired {
		if !seg.IsInline() {
			ids[seg.ID] = true
		}
	}
	if p.checkpoint {
		for _, e := range p.head.Segments(p.parts.Stores.Client.Shapes()) {
			ids[e.ID] = true
		}
	}
	return ids
}

// inBatches leaves a little room in each, lest it spill into one more, tiny segment.
func inBatches(segments []*usage.Segment, layout segment.Layout) (batches [][]*usage.Segment) {
	for len(segments) > 0 {
		n, room := 0, batchFill*layout.Capacity()/100*98
		for ; n < min(len(segments), batchSegments) && segments[n].Live <= room; n++ {
			room -= segments[n].Live
		}
		n = max(n, 1)
		batches, segments = append(batches, segments[:n]), segments[n:]
	}
	return batches
}

// wantsCheckpoint goes by the journal as it would be after the batches.
func (p *plan) wantsCheckpoint() bool {
	head := p.head
	entries, size := len(head.Journal)+len(p.batches), int64(len(p.retired))*removalSize
	for _, entry := range head.Journal {
		size += entry.Size
	}
	worthwhile := int(min(head.Checkpoint.Size/entryWorth, longestJournal))
	if p.opts.Background {
		return entries >= max(backgroundJournal, worthwhile) || entries > 1 && size > max(head.Checkpoint.Size, entryWorth)
	}
	return entries >= max(thoroughJournal, worthwhile) || size > head.Checkpoint.Size/2 && len(head.Streams())+len(p.batches) > 1
}

func (r *Report) countRetired(seg *usage.Segment) {
	switch r.MovedBytes += int64(seg.Live); {
	case seg.IsInline():
	case seg.Live == 0:
		r.Dropped++
	default:
		r.Rewritten++
	}
}

// countReprieved takes back the count of a segment that stays after all.
func (r *Report) countReprieved(seg *usage.Segment) {
	if seg.Live == 0 {
		r.Dropped--
	} else {
		r.Rewritten--
	}
}

// forecast lists the stores, reports the damage that it sees, and tells what executing the plan and
// sweeping would do. It cannot know the size of the journal entries that a pass of several
// batches writes, and that its checkpoint then replaces. It leaves those out.
func (p *plan) forecast(ctx context.Context) (Report, error) {
	heads, err := requireNoFork(ctx, p.parts)
	if err != nil {
		return Report{}, err
	}
	s := &sweep{Parts: p.parts, grace: p.opts.Grace, now: p.parts.Now(), newest: p.head.Number, forecast: true, retiring: p.unneeded()}
	if s.inventory, err = takeInventory(ctx, p.parts, nil, s.retiring); err != nil {
		return Report{}, err
	}
	r := Report{LiveBytes: p.live}
	for _, seg := range p.retired {
		// The pass tries such a segment all the same, since the pieces that are left may hold its live data.
		if seg.Live > 0 && s.inventory.condition(seg.ID) >= tooFew {
			delete(s.retiring, seg.ID)
			r.Unreadable++
		} else {
			r.countRetired(seg)
		}
	}
	s.needed = p.parts.Local.Catalog()
	defer s.needed.Close()
	if err := s.dropNeeded(); err != nil {
		return Report{}, err
	}
	d, err := s.planDeletion(ctx, heads)
	if errors.Is(err, errNeededAndGone) {
		return r, err
	} else if err != nil {
		return Report{}, err
	}
	d.count(&r)
	r.countGarbage(garbage{s.inventory.excess, p.opts.Grace == 0})

	// Each new head makes garbage of the one before.
	newHeads := len(p.batches)
	if p.checkpoint {
		newHeads = max(newHeads, 1)
	}
	if len(expiredKeys(d.segments)) > 0 {
		newHeads++ // the sweep's
	}
	for range newHeads {
		r.countGarbage(garbage{headAmount(p.parts.Stores), p.opts.Grace == 0})
	}
	return r, nil
}

// execute makes the planned heads, and adds to a report. The sweep that follows does not rely
// on the plan: it decides again, in the order that makes deleting safe.
func (p *plan) execute(ctx context.Context, report *Report) error {
	report.LiveBytes, report.Unreadable = p.live, 0 // those of an earlier plan are met again
	committer, m := p.parts.Writer.Committer, mover{Parts: p.parts, survey: p.survey, report: report, optional: true}
	if p.opts.Progress != nil {
		total := report.MovedBytes
		for _, seg := range p.retired {
			total += int64(seg.Live)
		}
		m.onLost = func(seg *usage.Segment) { total -= int64(seg.Live) }
		m.onMoved = func(seg *usage.Segment) {
			if seg.Live > 0 {
				p.opts.Progress(report.MovedBytes, total)
			}
		}
	}
	var edit commit.Edit
	for _, batch := range p.batches {
		if edit != nil {
			if err := committer.Append(ctx, edit); err != nil {
				return err
			}
		}
		changes, err := m.evacuate(ctx, batch)
		if err != nil {
			return err
		}
		edit = m.asEdit(changes)
	}
	if p.checkpoint {
		return committer.Checkpoint(ctx, m.pruning(edit))
	} else if edit != nil {
		return committer.Append(ctx, edit)
	}
	return nil
}
