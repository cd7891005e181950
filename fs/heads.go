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
)

// loadAttempts is how often loading starts over because the writer has moved
// on and deleted the metadata that was being read.
const loadAttempts = 5

var errOvertaken = errors.New("another writer has changed the volume, and this machine holds changes that it never uploaded")

// connect checks the stores, and follows changes to the configuration.
func (v *Volume) connect(ctx context.Context) error {
	if err := v.anchor.Connect(ctx); errors.Is(err, anchor.ErrOtherVolume) {
		return fmt.Errorf("%w; if that is intended, move %s away", err, v.state.Dir())
	} else if err != nil {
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
			v.client.Pool().Replace(slot, store)
		}
	}
	return v.state.save()
}

// A sighting is what the stores show.
type sighting struct {
	head journal.Head  // the one to go on from
	top  anchor.Number // a new head must come after it
	// amiss says that the stores' last head is not head, or not all of it.
	amiss bool
}

// look finds the newest head, and refuses one that goes back on what this
// machine has seen.
func (v *Volume) look(ctx context.Context) (s sighting, err error) {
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
		s.head = local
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
		return journal.Head{}, fmt.Errorf("%w. %s", err, rollbackAdvice)
	} else if err != nil {
		return journal.Head{}, err
	}
	head, err := journal.Parse(stored, v.client.Layout())
	if err != nil {
		return head, err
	}
	// Only a head of its own is known to this machine to have been acknowledged.
	if builds, known := head.BuildsOn(local); known && !builds && local.Writer == v.writerID && v.opts.Rollback != AcceptRollback {
		return head, fmt.Errorf("%w: the store was rolled back and then written to; its head %v does not build on head %v, which this machine wrote. %s",
			ErrRollback, head.Number, local.Number, rollbackAdvice)
	}
	return head, nil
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
		shows = "has been emptied (porfs init makes a new volume there): it shows no head"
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
			return s, loadErr
		}
		if err = v.advance(ctx, &s); !errors.Is(err, segment.ErrLost) {
			break
		}
		failed = s.head.Number
	}
	if err != nil {
		return s, err
	}
	return s, v.keys.SawHead(v.current().Number)
}

func (v *Volume) advance(ctx context.Context, s *sighting) error {
	local := v.current()
	var intent anchor.Number
	if err := v.getJSON(intentKey, &intent); err != nil {
		return err
	}
	switch {
	case s.head.Number == local.Number:
		// A head that was begun may still be on its way.
		s.amiss = s.amiss || intent.Compare(local.Number) > 0
		return nil
	case s.head.Writer == v.writerID && s.head.Number.Compare(local.Number) > 0 && s.head.Number.Compare(intent) <= 0:
		// This database wrote the head and never heard that it arrived. It
		// still holds all that the head does, marked as dirty.
		s.amiss = true
		return nil
	case v.db.Dirty() && s.head.SameState(local):
		return v.moveTo(s.head, func() error { return v.db.Apply([]meta.Change{setJSON(headKey, s.head.Marshal())}, nil) })
	case v.db.Dirty() && v.opts.Mode != Write:
		return errOvertaken
	case v.db.Dirty():
		if err := v.setAside(); err != nil {
			return err
		}
	}
	return v.load(ctx, s.head)
}
