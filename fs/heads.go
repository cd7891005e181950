package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
)

// loadAttempts is how often loading starts over because the writer has moved
// on and deleted the metadata that was being read.
const loadAttempts = 5

var errOvertaken = errors.New("another writer has changed the volume, and this machine holds changes that it never uploaded")

// connect checks the stores, and follows changes to the configuration.
func (v *Volume) connect(ctx context.Context) error {
	err := v.anchor.Connect(ctx)
	if errors.Is(err, anchor.ErrAbsent) && v.opts.Mode == Write && v.opts.Rollback == KeepLocal && v.current().Line != "" {
		err = v.refill(ctx)
	}
	switch {
	case errors.Is(err, anchor.ErrOtherVolume):
		return fmt.Errorf("%w; if that is intended, move %s away", err, v.state.Dir())
	case errors.Is(err, anchor.ErrAbsent):
		return fmt.Errorf("%w: the store %w. If it is empty for good, porfs init makes a new volume there, "+
			"and --keep-local goes on from this machine's list of files", ErrRollback, err)
	case err != nil:
		return err
	}
	config, before := v.anchor.Config(), v.state.Stores()
	if config.Generation == v.state.Config().Generation {
		return nil
	}
	if err := v.state.adopt(config); err != nil {
		return err
	}
	for slot, loc := range v.state.Stores() {
		if loc != before[slot] {
			store, err := v.state.home.member(ctx, loc)
			if err != nil {
				return err
			}
			v.client.Pool().Replace(slot, v.guard(store, loc))
		}
	}
	return v.state.save()
}

// refill takes empty places for the volume's stores, when too few others are
// left and the user has asked to go on from this machine's state.
func (v *Volume) refill(ctx context.Context) error {
	pool, err := v.state.Pool(ctx)
	if err != nil {
		return err
	}
	master, _ := v.keys.Master()
	anchor.New(pool, master, v.state.Config()).Check(ctx, v.Head(), true) // Connect tells whether it worked
	return v.anchor.Connect(ctx)
}

// A sighting is what the stores show.
type sighting struct {
	head journal.Head  // the one to go on from
	top  anchor.Number // a new head must come after it
	// amiss says that the stores' last head is not head, or not all of it.
	amiss bool
	// unsound says that the streams of the database's head may be gone.
	unsound bool
}

// look finds the newest head, and refuses one that goes back on what this
// machine has seen.
func (v *Volume) look(ctx context.Context) (s sighting, err error) {
	// The writer may replace a head, and delete it, between listing and reading.
	for range loadAttempts {
		top := s.top
		if s, err = v.lookOnce(ctx); !errors.Is(err, anchor.ErrNoHead) || s.top == top {
			break
		}
	}
	return s, err
}

func (v *Volume) lookOnce(ctx context.Context) (s sighting, err error) {
	local := v.current()
	seen, err := v.keys.NewestHead()
	if err != nil {
		return s, err
	}
	s.top = slices.MaxFunc([]anchor.Number{seen, local.Number}, anchor.Number.Compare)
	since := s.top
	if v.opts.Rollback == AcceptRollback {
		since = anchor.Number{}
	}
	listing, err := v.anchor.ListHeads(ctx, since)
	if err != nil {
		return s, err
	}

	last := listing.Last()
	switch {
	case last.Compare(s.top) < 0 && v.opts.Rollback != AcceptRollback:
		err = v.rolledBack(ctx, s.top)
	case last == local.Number && local.Line != "":
		s.head, err = v.confirm(ctx, listing, local)
	default:
		s.head, err = v.readNewest(ctx, listing, local)
	}
	if v.opts.Rollback == KeepLocal && local.Line != "" && (errors.Is(err, ErrRollback) || errors.Is(err, anchor.ErrNoHead)) {
		s.head, s.amiss, err = local, true, nil
	}
	s.amiss = s.amiss || v.opts.Rollback == AcceptRollback
	// A number that no writer can have reached is not worth getting ahead of.
	if last.Compare(s.top) > 0 && max(last[0], last[1]) < 1<<62 {
		s.top = last
	}
	return s, err
}

const rollbackAdvice = "If the store cannot be put right, --accept-rollback goes on from what it has, " +
	"and --keep-local from this machine's list of files"

func (v *Volume) readNewest(ctx context.Context, listing *anchor.Listing, local journal.Head) (journal.Head, error) {
	stored, err := listing.Newest(ctx, v.opts.Rollback == AcceptRollback)
	if errors.Is(err, anchor.ErrNoHead) {
		return journal.Head{}, fmt.Errorf("%w. If it is a stray object, porfs history drop removes it. %s", err, rollbackAdvice)
	} else if err != nil {
		return journal.Head{}, err
	}
	head, err := journal.Parse(stored, v.client.Layout())
	if err != nil {
		return head, err
	}
	if v.opts.Rollback == AcceptRollback {
		return head, nil
	}
	// A reader's own database may be new, or may have seen less than the main one.
	if v.opts.Mode == Follow && v.files == nil {
		if err := v.checkLine(ctx, head, v.sharedHead()); err != nil {
			return head, err
		}
	}
	return head, v.checkLine(ctx, head, local)
}

// confirm makes sure, when the volume is opened, that the newest head is the
// local one in more than its number: a writer that goes on from a store which
// was rolled back counts through the same numbers again.
func (v *Volume) confirm(ctx context.Context, listing *anchor.Listing, local journal.Head) (journal.Head, error) {
	if v.files != nil {
		return local, nil
	}
	stored, err := listing.Newest(ctx, false)
	if errors.Is(err, anchor.ErrNoHead) {
		return local, nil // repair writes its copies again
	} else if err != nil {
		return local, err
	}
	head, err := journal.Parse(stored, v.client.Layout())
	if err == nil && head.Digest() != local.Digest() && v.opts.Rollback != AcceptRollback {
		err = forked(head, local)
	} else if err == nil && v.opts.Mode == Follow && v.opts.Rollback != AcceptRollback {
		err = v.checkLine(ctx, head, v.sharedHead())
	}
	return head, err
}

func forked(head, local journal.Head) error {
	return fmt.Errorf("%w, because %w: the store was rolled back and then written to, or two machines wrote to different stores. "+
		"Its head %v does not build on this machine's head %v; porfs history shows both. "+
		"--accept-rollback goes on from the store's head, and --keep-local from this machine's", ErrRollback, ErrForked, head.Number, local.Number)
}

func (v *Volume) rolledBack(ctx context.Context, seen anchor.Number) error {
	listing, err := v.anchor.ListHeads(ctx, anchor.Number{})
	if err != nil {
		return err
	}
	shows := "has been rolled back: its newest head is " + listing.Last().String()
	switch {
	case !listing.Complete:
		shows = "has been rolled back, unless the newest head is in one that does not answer: it shows " + listing.Last().String()
	case listing.Last() == anchor.Number{}:
		shows = "has been emptied of its heads"
	}
	return fmt.Errorf("%w: the store %s, and this machine has seen %v. %s", ErrRollback, shows, seen, rollbackAdvice)
}

// catchUp brings the database to the newest head.
func (v *Volume) catchUp(ctx context.Context) (s sighting, err error) {
	var failed anchor.Number
	for range loadAttempts {
		loadErr := err
		if s, err = v.look(ctx); err != nil {
			return s, err
		} else if s.head.Number == failed {
			err = loadErr
			break
		}
		if err = v.advance(ctx, &s); !errors.Is(err, segment.ErrLost) {
			break
		}
		failed = s.head.Number
	}
	wentBack := s.head.Number != s.top
	if err != nil && v.opts.Rollback == AcceptRollback {
		wentBack, err = true, v.goBack(ctx, s.head, err)
	}
	if err != nil {
		return s, err
	}
	if wentBack && v.opts.Rollback == AcceptRollback {
		v.tellAge()
	}
	return s, v.sawHead()
}

func (v *Volume) advance(ctx context.Context, s *sighting) error {
	local := v.current()
	var intent anchor.Number
	if err := v.getJSON(intentKey, &intent); err != nil {
		return err
	}
	switch {
	case s.head.Digest() == local.Digest():
		// A head that was begun may still be on its way.
		s.amiss = s.amiss || intent.Compare(local.Number) > 0
		return nil
	case v.began(s.head, intent):
		// This database wrote the head and never heard that it arrived. If it
		// began a later one, nobody was promised this one, which can be passed over.
		s.amiss = true
		if s.head.Number != intent {
			v.proposal.abandon(s.head.Digest())
		}
		if s.head.Number != intent || v.opts.Mode != Write {
			return nil
		}
		return v.acknowledge(ctx, s)
	case v.db.Dirty() && s.head.SameState(local):
		return v.moveTo(s.head, func() error { return v.db.Apply([]meta.Change{setJSON(headKey, s.head.Marshal())}, nil) })
	case v.db.Dirty() && v.opts.Mode != Write:
		return errOvertaken
	case v.db.Dirty():
		if err := v.setAside(); err != nil {
			return err
		}
	}
	v.proposal.set(proposal{})
	return v.load(ctx, s.head)
}

// began reports whether this database made a head after the one that it holds.
// A copy of the database has the same name, and counts through the same numbers.
func (v *Volume) began(head journal.Head, intent anchor.Number) bool {
	if head.Writer != v.writerID || head.Number.Compare(v.current().Number) <= 0 || head.Number.Compare(intent) > 0 {
		return false
	}
	recorded := v.proposal.get().Number == intent // an earlier release kept no digests
	return !recorded || slices.Contains(v.proposal.digests(), head.Digest())
}

// acknowledge completes the last head that the database began. Going on from
// the one before would be wrong if the database is a copy, taken at that
// moment: the original may have relied on the head, and deleted what it replaced.
func (v *Volume) acknowledge(ctx context.Context, s *sighting) error {
	covered, err := v.db.Covered()
	if err != nil {
		return err
	}
	streams, builds := s.head.Since(v.current())
	if !covered {
		v.proposal.abandon(s.head.Digest()) // in case it cannot be completed
	}
	switch {
	case builds:
		err = v.completeHead(ctx, s.head, streams, covered)
	case covered:
		err = v.loadWhole(ctx, s.head)
	default:
		s.unsound = true
	}
	if errors.Is(err, segment.ErrLost) {
		s.unsound, err = true, nil
	}
	if err == nil && !s.unsound {
		v.proposal.set(proposal{})
	}
	return err
}

// completeHead takes all of a head that covers the database. Otherwise the
// database's own tree is the later one, and only the shared tables are missing.
func (v *Volume) completeHead(ctx context.Context, head journal.Head, streams []journal.Stream, covered bool) error {
	end, record := meta.FirstTree, []meta.Change{setAddress(space.PlacedKey, head.Placed), setJSON(headKey, head.Marshal())}
	var cut *metadb.Cut
	if covered {
		end, record, cut = meta.End, v.localKeys(head), v.db.Cut()
		defer cut.Close()
	}
	changes, err := v.readChanges(ctx, streams, end)
	if err != nil {
		return err
	}
	return v.moveTo(head, func() error { return v.db.Apply(append(changes, record...), cut) })
}
