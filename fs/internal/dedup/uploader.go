// Package dedup keeps data that a volume already has out of new segments. It cuts
// files into chunks by their content, and looks each up in an index of keyed hashes.
// The addresses of a chunk that is known get a link to the stored copy. The package
// changes no file, and makes no head.
package dedup

import (
	"context"
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/upload"
)

// Options say what an Uploader works on.
type Options struct {
	Local  *local.Copy
	Client *segment.Client
	// Damaged reports whether a segment is known or suspected to be degraded or lost.
	Damaged func(segment.ID) bool
	Now     func() time.Time
}

// An Uploader is an upload.Uploader that leaves out the known chunks among the data
// that it has been told to expect. Its user adds data in order of address, and
// makes sure that the shared tables do not change during a call.
type Uploader struct {
	*upload.Uploader

	opts       Options
	secret     secret
	plan       plan
	vetting    vetting
	expected   uint64        // the plan has been given the addresses before this one
	expectedAt metadb.Moment // and the changes before this moment

	// No head holds these yet.
	packed addresses // in order
	links  []space.Link
	rows   map[hash]addresses
}

// New takes over an uploader.
func New(uploads *upload.Uploader, opts Options) *Uploader {
	return &Uploader{
		Uploader: uploads, opts: opts, rows: map[hash]addresses{},
		vetting: vetting{client: opts.Client, damaged: opts.Damaged, now: opts.Now, seen: map[segment.ID]*candidate{}},
	}
}

// Expect says which files some addresses belong to, before they are added. Cuts come in order.
func (u *Uploader) Expect(cut *metadb.Cut, r space.Range) (err error) {
	if u.plan.cutter == nil {
		if u.secret, err = loadSecret(u.opts.Local.DB); err != nil {
			return err
		}
		if u.plan.cutter, err = newCutter(u.secret); err != nil {
			return err
		}
		u.plan.read, u.plan.isHole = u.opts.Local.Spool.ReadAt, u.isHole
	}
	var extents []tree.Extent
	err = kept.EachExtent(func(lo, hi string, fn func(string, []byte) error) error {
		return cut.ChangesAfter(u.expectedAt, lo, hi, fn)
	}, func(e tree.Extent) { extents = append(extents, e) })
	if err != nil {
		return err
	}
	u.plan.add(extents, space.Range{Start: max(r.Start, u.expected), End: r.End})
	u.expected, u.expectedAt = max(u.expected, r.End), cut.Moment()
	return nil
}

// Fill is Packer.Fill.
func (u *Uploader) Fill(ctx context.Context, r space.Range, read func([]byte, uint64) error) (uint64, error) {
	for r.Start < r.End {
		part, linked, err := u.linkNext(ctx, r)
		if err != nil {
			return r.Start, err
		}
		if !linked {
			reached, err := u.Uploader.Fill(ctx, part, read)
			if reached > part.Start && u.plan.cutter != nil {
				u.packed = u.packed.with(space.Range{Start: part.Start, End: reached})
			}
			if err != nil || reached < part.End {
				return reached, err
			}
		}
		r.Start = part.End
	}
	return r.Start, nil
}

// linkNext returns the first part of a range that is in one chunk or in none, and links it if it can.
func (u *Uploader) linkNext(ctx context.Context, r space.Range) (part space.Range, linked bool, err error) {
	p, ok := u.plan.next(r.Start)
	if !ok {
		return r, false, nil
	} else if p.Start > r.Start {
		return space.Range{Start: r.Start, End: min(r.End, p.Start)}, false, nil
	}
	part = space.Range{Start: r.Start, End: min(r.End, p.End)}
	if p.chunk.scrap || len(p.chunk.at) > maxRanges {
		return part, false, nil
	}
	targets, err := u.storedCopy(ctx, piece{part, p.chunk, p.off + int(part.Start-p.Start)})
	if err != nil {
		return part, false, err
	} else if err := context.Cause(ctx); err != nil {
		return part, false, err
	}
	if targets == nil {
		u.rows[p.chunk.hash] = slices.Clone(p.chunk.at)
	}
	start := part.Start
	for _, target := range targets {
		u.link(space.Link{Range: space.At(start, target.End-target.Start), Target: target.Start})
		start += target.End - target.Start
	}
	return part, targets != nil, nil
}

func (u *Uploader) link(l space.Link) {
	if last := len(u.links) - 1; last >= 0 && u.links[last].End == l.Start && u.links[last].Targets().End == l.Target {
		u.links[last].End = l.End
	} else {
		u.links = append(u.links, l)
	}
}

// Idle is Uploader.Idle.
func (u *Uploader) Idle() bool { return len(u.links) == 0 && u.Uploader.Idle() }

// Doubt returns why a link that no head holds may lead to a segment that is no longer known to be sound,
// and repeats the tests that are too old. If there is a doubt, all that has been added should be withdrawn.
func (u *Uploader) Doubt(ctx context.Context) (doubt, err error) {
	if len(u.links) > 0 {
		doubt = u.vetting.regret(ctx)
	}
	return doubt, context.Cause(ctx)
}

// Distrust says that a store has failed, so that no earlier test of a segment counts.
func (u *Uploader) Distrust() { u.vetting.expire() }

// Covers is Uploader.Covers, and counts the links too.
func (u *Uploader) Covers(set *space.Set, within space.Range) bool {
	var linked, rest space.Set
	for _, l := range u.links {
		linked.Add(l.Range)
	}
	for r := range set.Within(within) {
		for _, part := range linked.Without(r) {
			rest.Add(part)
		}
	}
	return u.Uploader.Covers(&rest, within)
}

// Drain is Uploader.Drain.
func (u *Uploader) Drain(ctx context.Context) ([]meta.Change, error) {
	changes, err := u.Uploader.Drain(ctx)
	if err != nil {
		return nil, err
	}
	return u.appendChanges(changes, space.Everything.End), nil
}

// Changes is Uploader.Changes. A link's target lies before it, and so is in the same head or in an earlier one.
func (u *Uploader) Changes(before uint64) []meta.Change {
	return u.appendChanges(u.Uploader.Changes(before), before)
}

func (u *Uploader) appendChanges(changes []meta.Change, before uint64) []meta.Change {
	for _, l := range u.linksWithin(space.Range{End: before}) {
		changes = append(changes, l.Change())
	}
	if len(u.rows) == 0 {
		return changes
	}
	if stored, _ := u.opts.Local.DB.Get(secretKey); stored == nil { // to store it twice does no harm
		changes = append(changes, meta.Change{Key: secretKey, Value: u.secret[:]})
	}
	for h, at := range u.rows {
		if at.allBefore(before) {
			changes = append(changes, meta.Change{Key: h.key(), Value: at.encode()})
		}
	}
	return changes
}

func (u *Uploader) linksWithin(r space.Range) (links []space.Link) {
	for _, l := range u.links {
		if l.Start < r.End && r.Start < l.End {
			links = append(links, l.Slice(r))
		}
	}
	return links
}

// Forget is Uploader.Forget.
func (u *Uploader) Forget(before uint64) {
	u.Uploader.Forget(before)
	maps.DeleteFunc(u.rows, func(_ hash, at addresses) bool { return at.allBefore(before) })
	u.vetting.forget(before)
	u.keep(space.Range{Start: before, End: space.Everything.End})
}

// Withdraw is Uploader.Withdraw. What has been withdrawn must be expected again.
func (u *Uploader) Withdraw(ctx context.Context, from uint64) {
	u.Uploader.Withdraw(ctx, from)
	u.plan, u.expected, u.expectedAt = plan{cutter: u.plan.cutter, read: u.plan.read, isHole: u.plan.isHole}, 0, 0
	maps.DeleteFunc(u.rows, func(_ hash, at addresses) bool { return !at.allBefore(from) })
	u.keep(space.Range{End: from})
}

// keep drops the packed addresses and the links outside a range.
func (u *Uploader) keep(r space.Range) {
	var packed addresses
	for _, p := range u.packed {
		if p.Start < r.End && r.Start < p.End {
			packed = append(packed, space.Range{Start: max(p.Start, r.Start), End: min(p.End, r.End)})
		}
	}
	if u.packed, u.links = packed, u.linksWithin(r); len(u.packed)+len(u.links) == 0 {
		clear(u.vetting.seen)
	}
}

// hasPacked reports whether all of a range is on its way to the stores.
func (u *Uploader) hasPacked(r space.Range) bool {
	i := sort.Search(len(u.packed), func(i int) bool { return u.packed[i].End >= r.End })
	return i < len(u.packed) && u.packed[i].Start <= r.Start
}
