package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/history"
)

// ErrForked means that the stores hold a head which the volume's state does not build on.
var ErrForked = errors.New("the volume's history has forked")

var errNobodyUploads = errors.New("changes on this machine have not reached the store, and no mount is uploading them; run 'porfs sync'")

// A storeState is what the latest look at a store's heads showed.
type storeState int

const (
	storeUnseen storeState = iota
	storeLevel             // it held the current head, and all its others were read
	storeBehind            // it answered, and lacked the current head
	storeAway              // it did not answer
)

// standing is what a volume knows of the heads in its stores.
type standing struct {
	turn turn // held during a survey, so that an older result never replaces a newer
	// share tells this machine's other processes of a setback, and reports whether it has.
	share func(cause error) bool

	mu        sync.Mutex
	stores    []storeState // by slot
	setbacks  int          // that could not be shared, or are this process's alone
	branches  []branchTip
	unchecked error
	// accepted are the branches that the user chose to pass over when opening.
	accepted []branchTip
	// partial says that one of the stores is a copy, and the others are not.
	partial error
}

type branchTip struct {
	name, digest string
	time         time.Time
}

func (t branchTip) String() string {
	if t.digest == "" {
		return t.name + " (unreadable)"
	}
	return fmt.Sprintf("%s of %s", t.name, t.time.Local().Format(time.DateTime))
}

func forkError(tips []branchTip) error {
	if len(tips) == 0 {
		return nil
	}
	const maxNamed = 3
	var names []string
	for _, tip := range tips[:min(len(tips), maxNamed)] {
		names = append(names, tip.String())
	}
	if len(tips) > maxNamed {
		names = append(names, fmt.Sprintf("%d more", len(tips)-maxNamed))
	}
	return fmt.Errorf("%w: this state does not build on head %s; 'porfs history' shows what to do", ErrForked, strings.Join(names, " and "))
}

// set records a store's state, and why it is away if it is. s.mu is held.
func (s *standing) set(slot int, next storeState, cause error) {
	if last := s.stores[slot]; next != last && (next != storeLevel || last == storeAway) {
		s.setback(cause)
	}
	s.stores[slot] = next
}

// setback voids the latest listing of the stores. s.mu is held.
func (s *standing) setback(cause error) {
	if !s.share(cause) {
		s.setbacks++
	}
}

// doubt has the next audit list the stores, and look for data that is in no segment.
func (s *standing) doubt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setback(nil)
}

// shareSetbackOf keeps to itself what a follower may see only because the writer is at work.
func (v *Volume) shareSetbackOf(cause error) bool {
	certain := v.opts.Mode != Follow || v.state.visiting() || errors.Is(cause, anchor.ErrAbsent) || errors.Is(cause, ErrRollback)
	return certain && v.shareSetback() == nil
}

// fail records that the heads could not be listed or read.
func (s *standing) fail(ctx context.Context, err error) {
	if errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unchecked = err
	for slot := range s.stores {
		s.set(slot, storeAway, err)
	}
}

// skip records that a head was written without some stores.
func (s *standing) skip(slots []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, slot := range slots {
		if s.stores[slot] == storeLevel {
			s.set(slot, storeBehind, nil)
		}
	}
}

// noteListing records a listing of the latest heads, in which some stores lack
// one that they should hold. It reports whether only a survey can tell more.
func (s *standing) noteListing(missed map[int]error, lacking []int) (survey bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	survey = len(s.branches) > 0 || len(missed) == 0 && s.unchecked != nil
	for slot := range s.stores {
		if err := missed[slot]; err != nil {
			s.set(slot, storeAway, err)
			s.unchecked = err
			continue
		}
		if slices.Contains(lacking, slot) {
			s.set(slot, storeBehind, nil)
		}
		survey = survey || s.stores[slot] != storeLevel
	}
	return survey
}

// accept lets the writer acknowledge in spite of the branches known now.
func (s *standing) accept(survey *history.Survey, l history.Lineage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range l.Branches {
		s.accepted = append(s.accepted, tipOf(survey, b))
	}
	s.setback(nil) // what was proved of the stores was proved before they went back
}

func tipOf(survey *history.Survey, b history.Branch) branchTip {
	return branchTip{survey.Name(b.Tip()), b.Tip().Digest, b.Tip().Time}
}

// forbidsAcknowledging returns why a sync must not report success, if it must not.
func (s *standing) forbidsAcknowledging() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return forkError(slices.DeleteFunc(slices.Clone(s.branches), func(t branchTip) bool { return slices.Contains(s.accepted, t) }))
}

// notLevel returns the stores that are not known to hold the current head.
func (s *standing) notLevel() (slots []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for slot, state := range s.stores {
		if state != storeLevel {
			slots = append(slots, slot)
		}
	}
	return slots
}

// Standing says what, apart from its segments, keeps the volume from being
// healthy. It makes no request.
func (v *Volume) Standing() anchor.Standing {
	var stalled error
	if w := v.writer; w != nil {
		stalled = cmp.Or(w.deposed(), w.stall.problem())
	} else if v.db.Dirty() {
		stalled = errNobodyUploads
	}
	s := &v.standing
	s.mu.Lock()
	defer s.mu.Unlock()
	return anchor.Standing{
		Forked: forkError(s.branches), Stalled: stalled, Unchecked: cmp.Or(s.partial, s.unchecked),
		Setbacks: v.sharedSetbacks() + s.setbacks<<32, Moved: v.moved,
	}
}
