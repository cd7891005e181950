package anchor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/porfs/porfs/backend"
)

const (
	headPrefix = "heads/"
	// maxHeadSize bounds what a head can say.
	maxHeadSize = 512 << 10
	// maxUnreadable is how many heads that nobody can read a search passes over.
	maxUnreadable = 16
)

// ErrNoHead means that no authentic head was found.
var ErrNoHead = errors.New("no head was found")

// A Number orders heads: first by the epoch of the lease they were written
// under, so that a replaced writer cannot get ahead of its successor, then by
// a sequence number.
type Number [2]uint64

// Compare orders numbers like cmp.Compare.
func (n Number) Compare(o Number) int { return slices.Compare(n[:], o[:]) }

// String returns the number as people see it.
func (n Number) String() string { return fmt.Sprintf("%d-%d", n[0], n[1]) }

func (n Number) name() string { return fmt.Sprintf("%s%016x-%016x", headPrefix, n[0], n[1]) }

func parseHeadName(name string) (n Number, ok bool) {
	var nth int
	_, err := fmt.Sscanf(strings.TrimPrefix(name, headPrefix), "%16x-%16x.%d", &n[0], &n[1], &nth)
	return n, err == nil && nth >= 0 && nth < Copies && copyName(n.name(), nth) == name
}

// A Head names one consistent state of the volume.
type Head struct {
	Number Number `json:"number"`
	Body   []byte `json:"body"`
}

func (a *Anchor) sealHead(h Head) []byte {
	return sealEnvelope(a.master, kindHead, h.Number.name(), nil, h.Body)
}

// WriteHead writes a head to every store that the volume cannot do without.
// A number must never be given two bodies.
func (a *Anchor) WriteHead(ctx context.Context, h Head) error {
	if len(h.Body) > maxHeadSize {
		return fmt.Errorf("head %v has %d bytes, more than the limit of %d", h.Number, len(h.Body), maxHeadSize)
	}
	data := a.sealHead(h)
	_, err := a.pool.Most(ctx, a.spare, func(ctx context.Context, _ int, m *backend.Member) error {
		return putCopies(ctx, m, h.Number.name(), data)
	})
	if err != nil {
		return fmt.Errorf("writing head %v: %w", h.Number, err)
	}
	return nil
}

func (a *Anchor) readHeadCopy(ctx context.Context, store backend.Store, n Number, nth int) ([]byte, error) {
	data, err := readSmall(ctx, store, copyName(n.name(), nth), maxHeadSize+128)
	if err != nil {
		return nil, err
	}
	return openEnvelope(a.master, kindHead, n.name(), 0, data)
}

// readHead returns the first authentic copy in the given stores.
func (a *Anchor) readHead(ctx context.Context, n Number, slots []int) (Head, error) {
	var unanswered, maybeNewer error
	for _, slot := range slots {
		m := a.pool.At(slot)
		for nth := range Copies {
			body, err := a.readHeadCopy(ctx, m, n, nth)
			switch {
			case err == nil:
				return Head{n, body}, nil
			case isNewer(err):
				return Head{}, fmt.Errorf("head %v: %w", n, err)
			case errors.Is(err, ErrNewerFormat):
				maybeNewer = err
			case !isDamage(err):
				unanswered = m.Blame(err)
			}
		}
	}
	return Head{}, fmt.Errorf("head %v: %w", n, cmp.Or(unanswered, maybeNewer, errNotAuthentic))
}

// A Listing is the heads that the stores show, none of them authenticated yet.
type Listing struct {
	// Complete says that every store answered.
	Complete bool

	anchor *Anchor
	slots  map[Number][]int // the stores that show each head
}

// ListHeads lists the heads numbered from since on.
func (a *Anchor) ListHeads(ctx context.Context, since Number) (*Listing, error) {
	l := &Listing{anchor: a, slots: map[Number][]int{}}
	var mu sync.Mutex
	skipped, err := a.pool.Most(ctx, a.spare, func(ctx context.Context, slot int, m *backend.Member) error {
		listed := 0
		return listSmall(ctx, m, headPrefix, since.name(), func(name string) {
			n, ok := parseHeadName(name)
			mu.Lock()
			defer mu.Unlock()
			if ok && !slices.Contains(l.slots[n], slot) {
				l.slots[n] = append(l.slots[n], slot)
				if listed++; listed%(2*maxHeadsKept) == 0 {
					l.thin()
				}
			}
		})
	})
	if err != nil {
		return nil, fmt.Errorf("listing heads: %w", err)
	}
	l.Complete = skipped == 0
	return l, nil
}

// maxHeadsKept bounds a Listing's memory. It keeps the oldest heads, which
// garbage collection wants, and the newest.
const maxHeadsKept = 50_000

func (l *Listing) thin() {
	if numbers := l.Numbers(); len(numbers) > maxHeadsKept {
		for _, n := range numbers[maxHeadsKept-maxUnreadable : len(numbers)-maxUnreadable] {
			delete(l.slots, n)
		}
	}
}

// Numbers returns the numbers of the heads, oldest first.
func (l *Listing) Numbers() []Number { return slices.SortedFunc(maps.Keys(l.slots), Number.Compare) }

// Last returns the highest number shown, or the zero Number if there is none.
func (l *Listing) Last() (last Number) {
	for n := range l.slots {
		if n.Compare(last) > 0 {
			last = n
		}
	}
	return last
}

// Newest reads the last head. If no copy of it is authentic, going back to an
// earlier one would silently lose what it held, so that takes fallBack.
func (l *Listing) Newest(ctx context.Context, fallBack bool) (Head, error) {
	numbers := l.Numbers()
	for _, n := range slices.Backward(numbers[max(0, len(numbers)-maxUnreadable):]) {
		h, err := l.anchor.readHead(ctx, n, l.slots[n])
		if !errors.Is(err, errNotAuthentic) {
			return h, err
		}
		if !fallBack {
			return Head{}, fmt.Errorf("%w: every copy of the newest, %w", ErrNoHead, err)
		}
	}
	return Head{}, ErrNoHead
}

// DeleteHeads removes heads from every store.
func (a *Anchor) DeleteHeads(ctx context.Context, numbers []Number) error {
	var names []string
	for _, n := range numbers {
		for nth := range Copies {
			names = append(names, copyName(n.name(), nth))
		}
	}
	_, err := a.pool.Most(ctx, 0, func(ctx context.Context, _ int, m *backend.Member) error {
		return m.Delete(ctx, names...)
	})
	if err != nil {
		return fmt.Errorf("deleting old heads: %w", err)
	}
	return nil
}
