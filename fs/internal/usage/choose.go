package usage

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/least"
)

const (
	// mergeAt is how many small segments of about one size the background
	// merges. Each byte is then moved once for each eightfold growth.
	mergeAt = 8
	// maxWaste is the dead bytes, for each live one, that a thorough pass leaves.
	maxWaste = 0.1
	// gatherAt is how much inline data is worth a segment.
	gatherAt = 1 << 20
)

// A Chooser picks the segments to give up: the dead, the mostly dead, and small
// ones that are worth merging. It is given each segment of a survey.
type Chooser struct {
	layout     segment.Layout
	thorough   bool
	live, dead float64 // bytes
	candidates least.List[Segment]
}

// NewChooser returns one that picks at most limit segments, the emptiest first.
func NewChooser(layout segment.Layout, thorough bool, limit int) *Chooser {
	c := &Chooser{layout: layout, thorough: thorough}
	c.candidates = least.List[Segment]{N: limit, Compare: func(a, b Segment) int { return cmp.Compare(c.fullness(&a), c.fullness(&b)) }}
	return c
}

func (c *Chooser) isSmall(seg *Segment) bool { return seg.Size < c.layout.Capacity()/2 }

// fullness counts a small segment as at most half full, so that large ones with a little padding do not crowd it out.
func (c *Chooser) fullness(seg *Segment) float64 {
	if c.isSmall(seg) {
		return min(0.5, float64(seg.Live)/float64(seg.Size))
	}
	return float64(seg.Live) / float64(seg.Size)
}

// Add considers a segment.
func (c *Chooser) Add(seg Segment) {
	c.live, c.dead = c.live+float64(seg.Live), c.dead+float64(seg.dead())
	// While all segments that are emptier than this are given up, the rest cannot waste too much.
	wasteful := c.thorough && float64(seg.dead()) > maxWaste*float64(seg.Live)
	if wasteful || 2*seg.Live < seg.Size || c.isSmall(&seg) {
		c.candidates.Add(seg)
	}
}

// Chosen returns the segments in the order in which they were written. inline is that of the survey.
func (c *Chooser) Chosen(inline *Segment) (chosen []*Segment) {
	candidates := c.candidates.Sorted()
	slices.SortStableFunc(candidates, func(a, b Segment) int { return cmp.Compare(a.Live*b.Size, b.Live*a.Size) })
	dead, tiers := c.dead, map[int][]*Segment{}
	for i := range candidates {
		switch seg := &candidates[i]; {
		case 2*seg.Live < seg.Size, c.thorough && dead > maxWaste*c.live && seg.dead() > 0:
			chosen = append(chosen, seg)
			dead -= float64(seg.dead())
		case !c.isSmall(seg):
		case c.thorough:
			tiers[0] = append(tiers[0], seg)
		default:
			tier := bits.Len(uint(seg.Size/(c.layout.Data*segment.BlockSize))) / 3
			tiers[tier] = append(tiers[tier], seg)
		}
	}
	moving := slices.ContainsFunc(chosen, isLive)
	for _, small := range tiers {
		if len(small) >= mergeAt || c.thorough && (len(small) > 1 || moving) {
			chosen = append(chosen, small...)
		}
	}
	if inline.Size >= gatherAt || c.thorough && inline.Size > 0 && (inline.dead() > 0 || slices.ContainsFunc(chosen, isLive)) {
		chosen = append(chosen, inline)
	}
	slices.SortFunc(chosen, func(a, b *Segment) int { return OrderWritten(*a, *b) })
	return chosen
}

func isLive(seg *Segment) bool { return seg.Live > 0 }
