// Package history finds out which heads the stores hold, and which of them a
// given head builds on. The others are branches. It does not know what a head's
// streams say, nor what a volume does about a branch.
package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/internal/parallel"
)

// maxParallel is how many heads are read at once.
const maxParallel = 32

// ErrTooMany means that a survey has left out heads, other than the oldest and the newest.
var ErrTooMany = errors.New("the stores hold too many heads to read them all; porfs gc deletes old ones")

// A Head is what a survey keeps of one head, which leaves out its streams.
type Head struct {
	Number anchor.Number
	// Digest is empty if no copy is authentic. Only Number and Places are set then.
	Digest string
	Time   time.Time
	Writer string
	Config uint64
	Placed uint64
	Places []anchor.Place // that hold it, by slot

	state, timeline string
	past            []journal.Ancestor
}

func summarize(h journal.Head) Head {
	return Head{
		Number: h.Number, Digest: h.Digest(), Time: h.Time, Writer: h.Writer, Config: h.Config, Placed: h.Placed,
		state: h.StateDigest(), timeline: h.Timeline, past: h.Past,
	}
}

// A Survey is the heads that the stores held at one time.
type Survey struct {
	// Heads are the newest first. Several can have one number.
	Heads []*Head
	// Missed says, by slot, why a store could not be listed.
	Missed map[int]error
	// Unread says why some heads that were listed are not among Heads.
	Unread error

	lastUnread anchor.Number
}

// Incomplete returns why the stores may hold further heads, or nil.
func (s *Survey) Incomplete() error {
	for slot := 0; len(s.Missed) > 0; slot++ {
		if err := s.Missed[slot]; err != nil {
			return err
		}
	}
	return s.Unread
}

// UnreadFrom fails if a head numbered n or higher could be read in no store.
func (s *Survey) UnreadFrom(n anchor.Number) error {
	if s.lastUnread.Compare(n) < 0 {
		return nil
	}
	return s.Unread
}

// FromEarlierRelease reports whether any head but a volume's first lacks the marks that porfs now writes.
func (s *Survey) FromEarlierRelease() bool {
	return slices.ContainsFunc(s.Heads, func(h *Head) bool {
		if len(h.past) == 0 {
			return h.Writer != ""
		}
		_, marked := h.past[len(h.past)-1].Parent() // such a release puts its own timeline after the marks
		return !marked
	})
}

// Numbers returns the numbers of the heads, oldest first and each once.
func (s *Survey) Numbers() (numbers []anchor.Number) {
	for _, h := range slices.Backward(s.Heads) {
		numbers = append(numbers, h.Number)
	}
	return slices.Compact(numbers)
}

// Newest returns the authentic head with the highest number, or nil.
func (s *Survey) Newest() *Head {
	if i := slices.IndexFunc(s.Heads, func(h *Head) bool { return h.Digest != "" }); i >= 0 {
		return s.Heads[i]
	}
	return nil
}

// Name returns what people call a head: its number, and where several heads
// share that, the start of its digest too.
func (s *Survey) Name(h *Head) string {
	i, _ := slices.BinarySearchFunc(s.Heads, h.Number, func(o *Head, n anchor.Number) int { return n.Compare(o.Number) })
	if i+1 < len(s.Heads) && s.Heads[i+1].Number == h.Number {
		return fmt.Sprintf("%v.%.6s", h.Number, h.Digest)
	}
	return h.Number.String()
}

// Find returns the head of a name.
func (s *Survey) Find(name string) (*Head, error) {
	var twins []string
	for _, h := range s.Heads {
		if name == s.Name(h) || name == fmt.Sprintf("%v.%.6s", h.Number, h.Digest) {
			return h, nil
		} else if name == h.Number.String() {
			twins = append(twins, s.Name(h))
		}
	}
	if len(twins) > 0 {
		return nil, fmt.Errorf("several heads have the number %s; name one of %v", name, twins)
	} else if err := s.Incomplete(); err != nil {
		return nil, fmt.Errorf("no head %.60q was found, but not all could be read: %w", name, err)
	}
	return nil, fmt.Errorf("there is no head %.60q; porfs history shows those there are", name)
}

// A Reader takes surveys. It reads a head once in each store, and again only if
// the listing shows a change. It is safe for concurrent use.
type Reader struct {
	anchor *anchor.Anchor
	shapes func() segment.Shapes

	mu    sync.Mutex
	known map[anchor.Place][]Head // guarded by mu
}

// NewReader returns a Reader that has made no request yet.
func NewReader(a *anchor.Anchor, shapes func() segment.Shapes) *Reader {
	return &Reader{anchor: a, shapes: shapes, known: map[anchor.Place][]Head{}}
}

// Survey lists and reads all heads. It fails if too few stores answer.
func (r *Reader) Survey(ctx context.Context) (*Survey, error) {
	listing, err := r.anchor.ListHeads(ctx, anchor.Number{})
	if err != nil {
		return nil, err
	}
	s := &Survey{Missed: listing.Missed}
	if listing.Thinned {
		s.Unread = ErrTooMany
	}
	found, failed := r.readAll(ctx, listing)
	var gone []*Head
	for _, n := range slices.Backward(listing.Numbers()) {
		var unread error
		heads, unreadable, vanished := []*Head{}, false, false
		for _, place := range listing.Places(n) {
			switch err := failed[place]; {
			case err == nil:
				heads = merge(heads, found[place], place)
			case listing.Missed[place.Slot] != nil:
			case errors.Is(err, anchor.ErrUnreadable):
				unreadable = true
			case errors.Is(err, backend.ErrNotFound):
				vanished = true
			case errors.Is(err, anchor.ErrNewerFormat):
				return nil, err
			default:
				unread = err
			}
		}
		if unread != nil && (s.Unread == nil || errors.Is(s.Unread, ErrTooMany)) {
			s.Unread = unread
		}
		if len(heads) == 0 && unread != nil {
			s.lastUnread = slices.MaxFunc([]anchor.Number{s.lastUnread, n}, anchor.Number.Compare)
		} else if len(heads) == 0 && (unreadable || vanished) {
			heads = []*Head{{Number: n, Places: listing.Places(n)}}
			if !unreadable {
				gone = append(gone, heads[0])
			}
		}
		s.Heads = append(s.Heads, heads...)
	}
	return s, cmp.Or(context.Cause(ctx), r.dropDeleted(ctx, s, gone))
}

// merge adds what one place holds to the heads of one number.
func merge(heads []*Head, held []Head, place anchor.Place) []*Head {
	for _, h := range held {
		i := slices.IndexFunc(heads, func(o *Head) bool { return o.Digest == h.Digest })
		if i < 0 {
			i, heads = len(heads), append(heads, &h)
		}
		if !slices.Contains(heads[i].Places, place) {
			heads[i].Places = append(heads[i].Places, place)
		}
	}
	return heads
}

// dropDeleted takes out the heads that were deleted after they had been listed.
// One that is listed again stays: a new machine would stumble over it.
func (r *Reader) dropDeleted(ctx context.Context, s *Survey, gone []*Head) error {
	if len(gone) == 0 {
		return nil
	}
	again, err := r.anchor.ListHeads(ctx, gone[len(gone)-1].Number)
	if err != nil {
		return err
	}
	deleted := map[*Head]bool{}
	for _, h := range gone {
		deleted[h] = len(again.Places(h.Number)) == 0
	}
	s.Heads = slices.DeleteFunc(s.Heads, func(h *Head) bool { return deleted[h] })
	return nil
}

func (r *Reader) readAll(ctx context.Context, listing *anchor.Listing) (map[anchor.Place][]Head, map[anchor.Place]error) {
	r.mu.Lock()
	known := r.known // which is replaced, and never changed
	r.mu.Unlock()

	var mu sync.Mutex
	found, failed, last := map[anchor.Place][]Head{}, map[anchor.Place]error{}, listing.Last()
	var g parallel.ErrGroup
	g.SetLimit(maxParallel)
	for _, n := range listing.Numbers() {
		for _, place := range listing.Places(n) {
			g.Go(func() (err error) {
				heads := known[place]
				if err = listing.Missed[place.Slot]; heads == nil && err == nil {
					// Two writers that raced for a number can each have got some copies.
					heads, err = r.read(ctx, place, n == last)
				}
				mu.Lock()
				defer mu.Unlock()
				if heads != nil {
					found[place] = heads
				} else {
					failed[place] = err
				}
				return nil
			})
		}
	}
	_ = g.Wait() // each place has its own error

	r.mu.Lock()
	defer r.mu.Unlock()
	r.known = found
	return found, failed
}

func (r *Reader) read(ctx context.Context, place anchor.Place, allCopies bool) (heads []Head, err error) {
	copies, err := r.anchor.ReadPlace(ctx, place, allCopies)
	for _, stored := range copies {
		h, err := r.parse(stored)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", anchor.ErrUnreadable, err)
		}
		heads = append(heads, summarize(h))
	}
	return heads, err
}

// parse accepts a head from a later configuration. Reading its streams then fails.
func (r *Reader) parse(stored anchor.Head) (journal.Head, error) {
	head, err := journal.Parse(stored, r.shapes())
	if errors.Is(err, journal.ErrUnknownShape) {
		err = nil
	}
	return head, err
}

// Load returns the whole of a head that a survey has found.
func (r *Reader) Load(ctx context.Context, h *Head) (journal.Head, error) {
	failure := fmt.Errorf("every copy of head %v is %w", h.Number, anchor.ErrUnreadable)
	for _, place := range h.Places {
		for _, allCopies := range []bool{false, true} {
			copies, err := r.anchor.ReadPlace(ctx, place, allCopies)
			for _, stored := range copies {
				if head, err := r.parse(stored); err == nil && head.Digest() == h.Digest {
					return head, nil
				}
			}
			if err != nil {
				if !errors.Is(err, anchor.ErrUnreadable) {
					failure = err
				}
				break
			}
		}
	}
	return journal.Head{}, failure
}

// Delete removes a head from every store, with the copies of its number that
// cannot be read. It leaves other heads of that number.
func (r *Reader) Delete(ctx context.Context, h *Head) error {
	return r.anchor.DeleteCopies(ctx, h.Number, func(body []byte) bool {
		head, err := r.parse(anchor.Head{Number: h.Number, Body: body})
		return err != nil || head.Digest() == h.Digest
	})
}
