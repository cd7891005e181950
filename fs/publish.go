package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
)

// maxAbandoned bounds the failed attempts at one head that a database remembers.
const maxAbandoned = 1000

// A proposal is the heads that a database has begun since the one that it holds.
type proposal struct {
	Number anchor.Number `json:"number"` // of the last
	Digest string        `json:"digest"` // likewise
	// Abandoned are those that nobody was promised, and whose changes the database still holds.
	Abandoned []string `json:"abandoned,omitempty"`
}

// proposals keeps the current proposal where surveys can see it.
type proposals struct {
	mu      sync.Mutex
	current proposal
}

func (p *proposals) get() proposal {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

func (p *proposals) set(next proposal) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current = next
}

func (p *proposals) digests() []string {
	current := p.get()
	return append(slices.Clone(current.Abandoned), current.Digest)
}

// abandon adds a head to those that were given up, and returns the result.
func (p *proposals) abandon(digest string) proposal {
	next := p.get()
	if !slices.Contains(next.Abandoned, digest) && len(next.Abandoned) < maxAbandoned {
		next.Abandoned = append(slices.Clone(next.Abandoned), digest)
	}
	p.set(next)
	return next
}

// next returns a head's successor. No number is handed out twice.
func (w *writer) next(head journal.Head) journal.Head {
	w.sequence++
	v := w.v
	return head.Next(anchor.Number{w.lease.Epoch(), w.sequence}, w.line, v.writerID, v.opts.now(), v.proposal.get().Abandoned...)
}

// publish writes a head, makes sure that a new machine would start from it, and
// then applies its changes to the database.
func (w *writer) publish(ctx context.Context, head journal.Head, changes []meta.Change, cut *metadb.Cut) error {
	v := w.v
	begun := proposal{head.Number, head.Digest(), v.proposal.get().Abandoned}
	if err := v.db.Propose([]meta.Change{setJSON(intentKey, head.Number), setJSON(proposalKey, begun)}, cut); err != nil {
		return err
	}
	v.proposal.set(begun)
	// Until all has gone well, the head may or may not be in the stores. The
	// next one would not build on it, and so needs a line of its own.
	w.unsettled.Store(true)
	w.line = journal.NewLine()
	err := w.writeHead(ctx, head)
	if err == nil {
		err = v.moveTo(head, func() error { return v.db.Apply(append(changes, setJSON(headKey, head.Marshal())), cut) })
	}
	if err != nil {
		// Without this record, a crash can only make the head look like a branch.
		_ = v.db.Apply([]meta.Change{setJSON(proposalKey, v.proposal.abandon(begun.Digest))}, nil)
		return err
	}
	v.proposal.set(proposal{})
	w.line = head.Line
	w.unsettled.Store(false)
	w.stall.headMade()
	return nil
}

func (w *writer) writeHead(ctx context.Context, head journal.Head) error {
	v := w.v
	var usage backend.Usage
	err := v.anchor.WriteHead(backend.WithUsage(ctx, &usage), head.Marshal())
	v.standing.skip(usage.TakeSkipped())
	if errors.Is(err, anchor.ErrHeadTaken) {
		w.takeBack(ctx, head)
		return cmp.Or(w.checkStores(ctx, nil), err)
	} else if err != nil {
		return err
	}
	if err = w.checkStores(ctx, &head); errors.Is(err, anchor.ErrReplaced) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), courtesyTime)
		defer cancel()
		w.withdraw(ctx, head)
	}
	return err
}

// withdraw deletes a head that came too late, lest it pass for a branch. Its
// changes stay on this machine. While it is the newest, the successor may be
// starting from it, and so it stays.
func (w *writer) withdraw(ctx context.Context, head journal.Head) {
	listing, err := w.v.anchor.ListHeads(ctx, head.Number)
	if err != nil || listing.Last().Compare(head.Number) <= 0 {
		return
	}
	if _, err := listing.Newest(ctx, false); err == nil {
		w.takeBack(ctx, head)
	}
}

// takeBack deletes the copies of a head of this writer, and no other object.
func (w *writer) takeBack(ctx context.Context, head journal.Head) {
	own := head.Marshal().Body
	_ = w.v.anchor.DeleteCopies(ctx, head.Number, func(body []byte) bool { return bytes.Equal(body, own) }) // what stays shows as a branch
}

// checkStores fails if the lease is gone, or if another writer's head would come
// before this one's. written is the head that is being published, if any.
func (w *writer) checkStores(ctx context.Context, written *journal.Head) error {
	v := w.v
	current := v.current()
	var leaseErr error
	var wg sync.WaitGroup
	wg.Go(func() { leaseErr = w.lease.Check(ctx) })
	listing, err := v.anchor.ListHeads(ctx, current.Number)
	if wg.Wait(); errors.Is(leaseErr, anchor.ErrReplaced) {
		return w.noteReplaced(leaseErr)
	} else if err != nil {
		v.standing.fail(ctx, err)
		return err
	} else if v.current().Number != current.Number {
		return leaseErr // a head was published meanwhile, with a check of its own
	}
	return cmp.Or(w.checkHeads(ctx, listing, current, written), leaseErr)
}

// checkHeads goes by a listing of the heads from the current one on. That is
// enough while every store shows just what this writer has put there.
func (w *writer) checkHeads(ctx context.Context, listing *anchor.Listing, current journal.Head, written *journal.Head) (err error) {
	v, pool := w.v, w.v.client.Pool()
	newest, spare := current, v.client.Layout().SpareStores(pool.Len())
	behind := lacking(pool, listing.Places(current.Number), listing.Missed)
	if written != nil {
		newest = *written
	}
	// Stores that have lost the current head may have lost its streams too.
	if len(behind) > spare && (written == nil || written.Shares(current)) {
		w.wentBack.Store(true)
	}
	dropped := lacking(pool, listing.Places(newest.Number), listing.Missed)
	foreign := slices.ContainsFunc(listing.Numbers(), func(n anchor.Number) bool { return n != current.Number && n != newest.Number })
	if v.standing.noteListing(listing.Missed, slices.Concat(behind, dropped)) || foreign {
		main := v.current
		if written != nil {
			main = func() journal.Head { return newest }
		}
		err = w.surveyHeads(ctx, main)
	}
	if err == nil && written != nil && len(dropped) > spare {
		err = fmt.Errorf("%s took head %v, and does not list it", pool.At(dropped[0]).Name, newest.Number)
	}
	return err
}

// surveyHeads stops the writer if a new machine would start from another
// writer's head. A head of an earlier lease is no threat while this writer is
// about to put one after it.
func (w *writer) surveyHeads(ctx context.Context, main func() journal.Head) error {
	var own anchor.Number
	survey, lineage, err := w.v.survey(ctx, func() (journal.Head, error) {
		head := main()
		own = head.Number
		return head, nil
	})
	if err != nil {
		return err
	}
	for _, b := range lineage.Branches {
		tip := b.Tip()
		order, rival := tip.Number.Compare(own), tip.Number[0] >= w.lease.Epoch()
		if tip.Digest != "" && (order >= 0 && rival || order > 0 && !w.unsettled.Load()) {
			return w.noteReplaced(fmt.Errorf("%w: the stores hold head %s by %q", anchor.ErrReplaced, survey.Name(tip), tip.Writer))
		}
	}
	return survey.UnreadFrom(own)
}

// repeatHead writes the current head again under a new number, so that none
// which another writer has begun can come after it. Unlike a flush, it does not
// wait for the spool. It runs in the writer's turn, or before anything else can.
func (w *writer) repeatHead(ctx context.Context) error {
	head := w.next(w.v.current())
	if err := w.publish(ctx, head, nil, nil); err != nil {
		return err
	}
	return w.v.sawHead()
}
