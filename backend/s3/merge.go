package s3

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend"
)

// listWidth is how many nodes list the heads and the lease, since one that left any out
// could hide a writer. Pieces are many, and what their listing lacks is asked for by name.
const listWidth = 3

var errUnsortedNode = errors.New("it does not sort its listings, which the nodes of a cluster must")

// list delivers every object that one of several nodes lists. A continuation token
// is good only at the node that gave it, so one that steps in starts after the last name.
func (c *cluster) list(ctx context.Context, prefix, after string, fn func(backend.Object) error) error {
	fail := func(err error) error { return c.store.explain(ctx, "list objects", err) }
	nodes, err := c.nodesFor(ctx, reads)
	if err != nil {
		return fail(err)
	}
	width, need, pieces := listWidth, c.witnesses(), strings.HasPrefix(prefix, piecePrefix)
	if pieces {
		width, need = 1, 1
	}
	cursors := map[*node]*cursor{}
	for _, n := range nodes {
		cursors[n] = c.newCursor(n, prefix)
	}
	for {
		answered, err := c.ask(ctx, nodes, width, func(ctx context.Context, n *node) error { return cursors[n].fill(ctx, after) })
		if err == nil {
			err = c.vouch(ctx, answered, need, pieces)
		}
		if err != nil {
			return fail(err)
		}
		var page []backend.Object
		end := "" // up to which every node has listed; empty if all have finished
		for _, n := range answered {
			cur := cursors[n]
			page = append(page, cur.page...)
			if !cur.done {
				last := cur.page[len(cur.page)-1].Name
				end = min(cmp.Or(end, last), last)
			}
		}
		slices.SortFunc(page, func(a, b backend.Object) int {
			return cmp.Or(cmp.Compare(a.Name, b.Name), b.ModTime.Compare(a.ModTime))
		})
		for _, o := range slices.CompactFunc(page, func(a, b backend.Object) bool { return a.Name == b.Name }) {
			if end != "" && o.Name > end {
				break
			}
			if err := fn(o); err != nil {
				return err
			}
		}
		if after = end; end == "" {
			return nil
		}
		// Those that answered go on, and the ones after them stand by.
		spare := nodes[slices.Index(nodes, answered[len(answered)-1])+1:]
		nodes = slices.Concat(answered, spare)
	}
}

// A cursor is one node's place in a listing.
type cursor struct {
	*pager
	page []backend.Object // what it has listed, and has not been delivered
}

func (c *cluster) newCursor(n *node, prefix string) *cursor {
	p := c.store.newPager(prefix, "")
	p.node = n
	return &cursor{pager: p}
}

// fill leaves the cursor with objects that sort later than after, or at the listing's end.
func (cur *cursor) fill(ctx context.Context, after string) error {
	if cur.pages == 0 && after != "" {
		cur.in.StartAfter = cur.store.key(after)
	}
	for {
		last := ""
		if len(cur.page) > 0 {
			last = cur.page[len(cur.page)-1].Name
		}
		cur.page = slices.DeleteFunc(cur.page, func(o backend.Object) bool { return o.Name <= after })
		if len(cur.page) > 0 || cur.done {
			return nil
		}
		page, err := cur.request(ctx)
		if err != nil {
			return err
		} else if !ascends(last, page) {
			return errUnsortedNode
		}
		cur.page = page
	}
}
