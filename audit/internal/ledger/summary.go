package ledger

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

// A Summary is what concerns no single segment.
type Summary struct {
	Created time.Time     `json:"created"`
	Every   time.Duration `json:"every"`
	Listed  time.Time     `json:"listed"` // when every store that answered was last listed
	// ListingInvalid means that a store may have changed since, and must be listed again.
	ListingInvalid bool     `json:"doubted,omitempty"`
	Setbacks       int      `json:"setbacks,omitempty"` // the volume's count, when it was last asked
	Unplaced       Unplaced `json:"unplaced,omitzero"`  // as of the latest listing
	Scrub          Scrub    `json:"scrub,omitzero"`
	Alerted        State    `json:"alerted"`                // what the latest alert said
	LockAlerted    bool     `json:"lock_alerted,omitempty"` // and whether it warned of the locks
	Spent          Cost     `json:"spent"`
	Stores         Stores   `json:"stores"`
}

// Unplaced are the files and snapshots that refer to data which is in no segment.
type Unplaced struct {
	Files     []string `json:"files,omitempty"`
	Snapshots []string `json:"snapshots,omitempty"`
}

// A Scrub is a pass through the segments in order of id. Ids are random, so an
// id's place among all possible ones serves as its time within the pass, and
// one id is all there is to remember.
type Scrub struct {
	Every    time.Duration `json:"every,omitempty"`
	Began    time.Time     `json:"began,omitzero"`
	Last     segment.ID    `json:"last,omitzero"` // the latest segment that was read
	Finished time.Time     `json:"finished,omitzero"`
}

// ScrubPosition returns how far into a pass a segment comes, from 0 to 1.
func ScrubPosition(id segment.ID) float64 { return float64(binary.BigEndian.Uint32(id[:])) / (1 << 32) }

// Summary returns a copy of the summary.
func (l *Ledger) Summary() Summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.summary
	s.Stores = slices.Clone(s.Stores)
	return s
}

// Stores returns a copy of the stores' records.
func (l *Ledger) Stores() Stores { return l.Summary().Stores }

// Update changes the summary in memory. The next Save writes it.
func (l *Ledger) Update(change func(*Summary)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.summary)
}

// An Invalidation says which evidence has stopped counting. Each includes those before it.
type Invalidation int

const (
	// InvalidateNothing leaves all evidence as it is.
	InvalidateNothing Invalidation = iota
	// InvalidateListing has the stores listed again before the volume counts as healthy.
	InvalidateListing
	// InvalidateVerdicts drops the verdicts, which were gathered at another place.
	// Damage that was seen there may have been copied, and still needs a full read.
	InvalidateVerdicts
)

// UpdateAndInvalidate is Update for a change that can make evidence void. No
// reader sees the changed summary together with that evidence.
func (l *Ledger) UpdateAndInvalidate(change func(*Summary) Invalidation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	invalid := change(&l.summary)
	if invalid >= InvalidateListing {
		l.summary.Listed, l.summary.ListingInvalid = time.Time{}, true
		l.invalidations++
	}
	if invalid >= InvalidateVerdicts {
		l.revision, l.voided = l.revision+1, time.Now()
		l.verdicts.deleteFunc(func(id segment.ID, p *Problem) bool {
			if p == nil {
				l.write(forgetEntry(id))
			}
			return p == nil
		})
		for id, v := range l.verdicts.all() {
			l.put(id, Verdict{Problem: &Problem{Since: v.Problem.Since, Suspected: time.Now()}})
		}
	}
}

// BeginListing is called before the stores are listed. The function that it
// returns records that they were, unless the listing was invalidated meanwhile.
func (l *Ledger) BeginListing(began time.Time) (finish func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	invalidations := l.invalidations
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if invalidations == l.invalidations {
			l.summary.Listed, l.summary.ListingInvalid = began, false
		}
	}
}
