package s3

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/internal/parallel"
)

// An endpoint may have been named by mistake, so a node has to show that it belongs
// to the cluster. For reads, it must have the same view as the others. That cannot
// tell a cluster from an exact copy, or two empty buckets apart, so for writes it must
// also show a mark: an empty object with a random name, just written through another node.

const (
	// A lease that is renewed during a check makes views differ, so a check looks again.
	viewAttempts = 3
	checkTimeout = credentialsTimeout + stallTimeout
)

// viewPrefixes are those of the lease, which a writer writes before all else and keeps
// rewriting, and of the configuration, which a volume has before any writer.
var viewPrefixes = [...]string{"leases/", "config."}

// A view is the newest object under each of viewPrefixes. The older ones would not
// do: Garage lists deleted objects again on a node that missed their deletion.
type view [len(viewPrefixes)]struct {
	name       string
	size, time int64
}

var errNoneTrusted = clusterErrorf("no node answers that has shown itself to be one of the cluster")

func isInUse(n *node) bool   { return n.inUse }
func isKnown(n *node) bool   { return n.known }
func isMarked(n *node) bool  { return n.marked }
func isTrusted(n *node) bool { return n.inUse && n.marked }

// firstQuorum is how many nodes must agree before any is known. A single stray
// endpoint among three or more thus cannot pass for the cluster while the others are down.
func (c *cluster) firstQuorum() int { return (len(c.nodes) + 1) / 2 }

// A check decides afresh which nodes are in use.
type check struct {
	done chan struct{}
	err  error // why none is; set before done is closed
}

// nodesInUse waits for a check only if there are none.
func (c *cluster) nodesInUse(ctx context.Context) ([]*node, error) {
	for {
		nodes := c.those(isInUse)
		c.mu.Lock()
		if len(nodes) == 0 || time.Since(c.checked) >= c.pace.recheck {
			c.startCheck()
		}
		running := c.check
		c.mu.Unlock()
		if len(nodes) > 0 {
			return nodes, nil
		}
		select {
		case <-running.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if running.err != nil {
			return nil, running.err
		}
	}
}

func (c *cluster) checkIfSilent(n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(n.heard) >= c.pace.silence && time.Since(c.checked) >= c.pace.silence {
		c.startCheck()
	}
}

// startCheck needs c.mu held. A check serves all calls, so that none of them may
// end it or have to wait for it. It only reads, and ends by itself within checkTimeout.
func (c *cluster) startCheck() {
	if c.check != nil {
		return
	}
	running := &check{done: make(chan struct{})}
	c.check = running
	go func() {
		defer close(running.done)
		ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
		defer cancel()
		running.err = c.runCheck(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.check, c.checked = nil, time.Now()
	}()
}

func (c *cluster) runCheck(ctx context.Context) error {
	views, failures := c.gatherViews(ctx, c.nodes)
	for range viewAttempts - 1 {
		if len(groupByView(views, c.nodes)) < 2 || ctxsync.Sleep(ctx, c.pace.relook) != nil {
			break
		}
		var more map[*node]error
		views, more = c.gatherViews(ctx, slices.Collect(maps.Keys(views)))
		maps.Copy(failures, more)
	}
	// What a MinIO node lists without its quorum is no sign of another cluster.
	if len(groupByView(views, c.nodes)) > 1 {
		for n, h := range c.healthOf(ctx, slices.Collect(maps.Keys(views))) {
			if !h.quorate {
				delete(views, n)
				failures[n] = errNoQuorum
			}
		}
	}
	agreed, err := c.chooseView(views, failures)
	if err != nil {
		return err // which changes nothing: if no node is better, those in use may stay so
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		v, answered := views[n]
		if answered && !n.inUse && !c.checked.IsZero() {
			c.shaken = time.Now()
		}
		switch n.inUse = answered && v == agreed; {
		case n.inUse:
			n.known, n.heard = true, time.Now()
		case answered:
			n.known, n.marked = false, false
		default:
			n.noHealth = false
			if errors.Is(failures[n], errLeft) {
				n.hangUp()
				n.life, n.hangUp = context.WithCancel(context.Background())
			}
		}
	}
	return nil
}

// chooseView returns the cluster's view. At first all nodes that answer must agree on it. Later
// only those have a say that have shown the most, and one that falls behind is outvoted.
func (c *cluster) chooseView(views map[*node]view, failures map[*node]error) (view, error) {
	voters, need := c.voters()
	groups := groupByView(views, voters)
	if len(groups) > 1 && len(c.those(isKnown)) == 0 {
		return view{}, errApart(groups[0][0], groups[1][0], "show different objects")
	} else if len(groups) > 0 && len(groups[0]) >= need {
		return views[groups[0][0]], nil
	}
	var cause error
	for _, n := range voters {
		if failures[n] != nil {
			cause = likelierCause(cause, failures[n])
		}
	}
	if len(groups) > 0 {
		return view{}, c.errTooFew(len(groups[0]), cause)
	}
	return view{}, cause
}

// voters returns the nodes whose views count, and how many of them must answer.
func (c *cluster) voters() (nodes []*node, need int) {
	if marked := c.those(isMarked); len(marked) > 0 {
		return marked, 1
	} else if known := c.those(isKnown); len(known) > 0 {
		return known, 1
	}
	return c.nodes, c.firstQuorum()
}

func (c *cluster) errTooFew(usable int, cause error) error {
	return clusterErrorf("only %d of the %d endpoints can be used, and it takes %d to begin (%v)", usable, len(c.nodes), c.firstQuorum(), c.store.cause(cause))
}

func errApart(a, b *node, sign string) error {
	return clusterErrorf("%s and %s %s, so they may not be nodes of one cluster; check the endpoints", a.host, b.host, sign)
}

// groupByView sorts those of some nodes that have a view. The largest group comes
// first, and of equal ones that with the newest lease.
func groupByView(views map[*node]view, nodes []*node) (groups [][]*node) {
	for _, n := range nodes {
		v, ok := views[n]
		if i := slices.IndexFunc(groups, func(g []*node) bool { return views[g[0]] == v }); ok && i >= 0 {
			groups[i] = append(groups[i], n)
		} else if ok {
			groups = append(groups, []*node{n})
		}
	}
	rank := func(g []*node) []int64 { return []int64{int64(len(g)), views[g[0]][0].time} }
	slices.SortStableFunc(groups, func(a, b []*node) int { return slices.Compare(rank(b), rank(a)) })
	return groups
}

// gatherViews asks some nodes at once. Those that are far slower than the others fail with errLeft.
func (c *cluster) gatherViews(ctx context.Context, nodes []*node) (map[*node]view, map[*node]error) {
	type outcome struct {
		node *node
		view view
		err  error
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	outcomes, began := make(chan outcome, len(nodes)), time.Now()
	var wg parallel.Group
	defer wg.Wait()
	for _, n := range nodes {
		wg.Go(func() {
			o := outcome{node: n, err: errLeft}
			defer func() { outcomes <- o }()
			o.view, o.err = c.viewOf(ctx, n)
		})
	}
	voters, need := c.voters()
	views, failures := map[*node]view{}, map[*node]error{}
	for range nodes {
		switch o := <-outcomes; {
		case o.err == nil:
			views[o.node] = o.view
			if !slices.Contains(voters, o.node) {
				break
			}
			if need--; need == 0 {
				grace := time.AfterFunc(max(c.pace.grace, 3*time.Since(began)), func() { cancel(errLeft) })
				defer grace.Stop()
			}
		case errors.Is(context.Cause(ctx), errLeft):
			failures[o.node] = &nodeError{o.node.host, errLeft}
		default:
			failures[o.node] = &nodeError{o.node.host, o.err}
		}
	}
	return views, failures
}

func (c *cluster) viewOf(ctx context.Context, n *node) (v view, err error) {
	for i, prefix := range viewPrefixes {
		err := c.listAt(ctx, n, prefix, func(o backend.Object) {
			if at := o.ModTime.UnixMilli(); v[i].name == "" || at >= v[i].time {
				v[i].name, v[i].size, v[i].time = o.Name, o.Size, at
			}
		})
		if err != nil {
			return v, err
		}
	}
	return v, nil
}

// listAt delivers the first page of a node's listing that holds any objects.
func (c *cluster) listAt(ctx context.Context, n *node, prefix string, fn func(backend.Object)) error {
	cur := c.newCursor(n, prefix)
	if err := cur.fill(ctx, ""); err != nil {
		return err
	}
	for _, o := range cur.page {
		fn(o)
	}
	return nil
}

// mark has the nodes in use show a mark, unless they have. It fails only if no node can take writes.
func (c *cluster) mark(ctx context.Context) error {
	unmarked := func(n *node) bool { return n.inUse && !n.marked }
	if len(c.those(unmarked)) == 0 {
		return nil
	}
	if len(c.those(isTrusted)) == 0 {
		if err := c.marking.Lock(ctx); err != nil {
			return err
		}
	} else if !c.marking.TryLock() {
		return nil
	}
	defer c.marking.Unlock()
	trusted := c.those(isTrusted)
	switch {
	case len(trusted) > 0:
		if time.Since(c.markTry) >= c.pace.recheck {
			_ = c.showMark(ctx, trusted, c.those(unmarked), false) // the others just stay without writes
		}
		return nil
	case len(c.those(isMarked)) > 0:
		return errNoneTrusted
	}
	nodes, err := c.nodesInUse(ctx)
	if err != nil {
		return err
	}
	// A node that was left because it cannot write can still show the mark.
	return c.showMark(ctx, nodes, c.those(isKnown), true)
}

// showMark writes a mark through one of some nodes, and looks for it through others.
// The first time, nothing says which side is the cluster if they differ. c.marking is held.
func (c *cluster) showMark(ctx context.Context, from, others []*node, first bool) error {
	c.markTry = time.Now()
	s, name := c.store, backend.NewMark()
	through := func(nodes []*node, r request) ([]*node, error) {
		return c.ask(ctx, nodes, 1, func(ctx context.Context, n *node) error { return s.sendTo(ctx, n, r) })
	}
	origin, err := through(from, func(ctx context.Context, signed func(*sdk.Options)) error {
		in := &sdk.PutObjectInput{Bucket: &s.bucket, Key: s.key(name), ContentMD5: aws.String(contentMD5(nil))}
		_, err := s.client.PutObject(ctx, in, signed, unsignedPayload)
		return err
	})
	if err != nil {
		return err
	}
	errUnseen := errors.New("no mark")
	outcomes := c.each(ctx, others, func(ctx context.Context, n *node) error {
		seen := false
		if err := c.listAt(ctx, n, name, func(o backend.Object) { seen = seen || o.Name == name }); err != nil || seen {
			return err
		}
		return errUnseen
	})
	// A mark that stays behind holds nothing.
	_, _ = through(origin, func(ctx context.Context, signed func(*sdk.Options)) error {
		_, err := s.client.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: &s.bucket, Key: s.key(name)}, signed)
		return err
	})
	var shown []*node
	cause := errNoneTrusted
	for i, err := range outcomes {
		if err == nil {
			shown = append(shown, others[i])
		} else if first && errors.Is(err, errUnseen) {
			return errApart(origin[0], others[i], "do not see each other's writes")
		} else {
			cause = err
		}
	}
	if first && len(shown) < c.firstQuorum() {
		return c.errTooFew(len(shown), cause)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range shown {
		n.marked = n.known
	}
	return nil
}
