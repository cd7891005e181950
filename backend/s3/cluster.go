package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/internal/parallel"
)

// A cluster spreads a store's requests over several endpoints, and repeats on
// another node what one has failed. It keeps no data in step: that is the servers' job.
// membership.go decides which nodes are in use, and absence.go when they are
// believed that something is not there.
type cluster struct {
	store *Store
	nodes []*node
	pace  clusterPace
	turn  atomic.Uint64 // counts calls, to give each its first node

	marking ctxsync.Mutex // held while a mark is written and looked for; taken before mu
	markTry time.Time     // guarded by marking; when that last began

	mu      sync.Mutex // guards the fields below, and those of the nodes
	check   *check     // the one under way, if any
	checked time.Time  // when the last one ended
	doubted time.Time  // when the cluster was last seen without its quorum
	shaken  time.Time  // that, or when all nodes last failed a call, or one came back
	reports bool       // a node has reported on its health as MinIO does
}

// A clusterPace holds the times that tests shorten.
type clusterPace struct {
	recheck  time.Duration // between two checks of the nodes, while there are requests
	silence  time.Duration // for which a node may keep requests waiting before it is checked
	grace    time.Duration // the least that a check waits for a node once others have answered
	relook   time.Duration // the least between two looks at the nodes
	settle   time.Duration // for which a cluster is doubted after it had no quorum
	recovery time.Duration // for which no piece counts as missing after it was shaken
}

// A node that hangs is thus left within about 2 seconds, well inside the 5 that porfs gives its briefest calls.
var defaultPace = clusterPace{
	recheck: 5 * time.Second, silence: 500 * time.Millisecond, grace: time.Second, relook: 100 * time.Millisecond, settle: 5 * time.Second,
	recovery: 15 * time.Second, // a MinIO node that had missed writes denied objects for 12
}

// A node is one endpoint of a cluster.
type node struct {
	url  string
	host string // for messages

	// cluster.mu guards the fields below.
	inUse    bool
	known    bool      // it has been in use, and has not differed from the others since
	marked   bool      // it is known, and has shown a mark
	noHealth bool      // it is no MinIO, or does not pass on questions about its health
	heard    time.Time // when it last answered
	life     context.Context
	hangUp   context.CancelFunc // ends life, and with it the node's requests
}

func newCluster(s *Store, endpoints []string) *cluster {
	c := &cluster{store: s, pace: defaultPace}
	for _, url := range endpoints {
		n := &node{url: url, host: hostOf(url)}
		n.life, n.hangUp = context.WithCancel(context.Background())
		c.nodes = append(c.nodes, n)
	}
	return c
}

// A nodeError is the outcome of a request to one node.
type nodeError struct {
	host string
	err  error
}

func (e *nodeError) Error() string { return e.host + ": " + e.err.Error() }
func (e *nodeError) Unwrap() error { return e.err }

// A clusterError has a text that is safe to show. It counts as no answer.
type clusterError struct{ error }

func clusterErrorf(format string, args ...any) error {
	return clusterError{fmt.Errorf(format, args...)}
}

// An access is what a request does, which decides the nodes that it may go to.
type access int

const (
	reads access = iota
	lists        // reads what may wrongly leave objects out
	deletes
	writes
)

// A request makes one call of the SDK, with an option that signs and addresses it.
type request func(ctx context.Context, signed func(*sdk.Options)) error

// send makes a request at the store's endpoint, or at a node of its cluster.
func (s *Store) send(ctx context.Context, a access, r request) error {
	if s.cluster == nil {
		return s.sendTo(ctx, nil, r)
	}
	nodes, err := s.cluster.nodesFor(ctx, a)
	if err == nil {
		nodes, err = s.cluster.ask(ctx, nodes, 1, func(ctx context.Context, n *node) error { return s.sendTo(ctx, n, r) })
	}
	if err == nil && a == lists {
		return s.cluster.vouch(ctx, nodes, 1, true)
	}
	return err
}

// sendTo makes a request at a node or, given nil, at the store's only endpoint.
func (s *Store) sendTo(ctx context.Context, n *node, r request) error {
	return s.credentials.sign(ctx, func(signed func(*sdk.Options)) error {
		return r(ctx, func(o *sdk.Options) {
			signed(o)
			if n != nil {
				o.BaseEndpoint = &n.url
			}
		})
	})
}

// nodesFor returns the nodes that a call may use, beginning with the one whose turn it is.
func (c *cluster) nodesFor(ctx context.Context, a access) ([]*node, error) {
	nodes, err := c.nodesInUse(ctx)
	if err == nil && a == writes {
		err = c.mark(ctx)
	}
	if err != nil {
		return nil, err
	}
	// A full store takes no mark, and must still let objects be deleted.
	if marked := c.those(isTrusted); a == writes || a == deletes && len(marked) > 0 {
		nodes = marked
	}
	if len(nodes) == 0 {
		return nil, errNoneTrusted
	}
	first := c.turn.Add(1) % uint64(len(nodes))
	return slices.Concat(nodes[first:], nodes[:first]), nil
}

// those returns the nodes that pass a test, which runs with c.mu held.
func (c *cluster) those(test func(*node) bool) []*node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return !test(n) })
}

// ask calls attempt for the nodes in order, until it has succeeded on want of them.
// It returns those, and fails only if there is none. Nodes that failed where another
// did not are taken out of use. If all fail, the fault is not theirs.
func (c *cluster) ask(ctx context.Context, nodes []*node, want int, attempt func(context.Context, *node) error) (answered []*node, err error) {
	var failed []*node
	// What stalls on two nodes is held up by the cluster, and would stall on all.
	for stalls := 0; len(nodes) > 0 && len(answered) < want && stalls < 2; {
		batch := nodes[:min(want-len(answered), len(nodes))]
		nodes = nodes[len(batch):]
		for i, outcome := range c.each(ctx, batch, attempt) {
			switch {
			case outcome == nil:
				answered = append(answered, batch[i])
			case ctx.Err() != nil || !anotherMayServe(outcome):
				return nil, outcome
			default:
				failed, err = append(failed, batch[i]), likelierCause(err, outcome)
				if errors.Is(outcome, errStalled) {
					stalls++
				}
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(answered) == 0 {
		if !errors.Is(err, backend.ErrNotFound) {
			c.shaken = time.Now()
			c.lookAgain()
		}
		return nil, err
	}
	for _, n := range failed {
		n.inUse = false
	}
	return answered, nil
}

// lookAgain has a node that was left, and does better by now, be back for the caller's next attempt. c.mu is held.
func (c *cluster) lookAgain() {
	if time.Since(c.checked) >= c.pace.relook && slices.ContainsFunc(c.nodes, func(n *node) bool { return !n.inUse }) {
		c.startCheck()
	}
}

// each calls attempt for some nodes at once.
func (c *cluster) each(ctx context.Context, nodes []*node, attempt func(context.Context, *node) error) []error {
	if len(nodes) == 1 {
		return []error{c.try(ctx, nodes[0], attempt)}
	}
	errs := make([]error, len(nodes))
	var wg parallel.Group
	for i, n := range nodes {
		wg.Go(func() { errs[i] = c.try(ctx, n, attempt) })
	}
	wg.Wait()
	return errs
}

var errLeft = errors.New("it stopped answering, while other nodes did not")

// try calls attempt for a node. A slow request says little by itself, since it may be
// large, so a node that stays silent is checked, and the check ends its requests.
func (c *cluster) try(ctx context.Context, n *node, attempt func(context.Context, *node) error) error {
	c.mu.Lock()
	life := n.life
	c.mu.Unlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()
	defer time.AfterFunc(c.pace.silence, func() {
		for ctx.Err() == nil {
			c.checkIfSilent(n)
			_ = ctxsync.Sleep(ctx, c.pace.silence)
		}
	}).Stop()

	switch err := attempt(ctx, n); {
	case err == nil:
		c.mu.Lock()
		defer c.mu.Unlock()
		n.heard = time.Now()
		return nil
	case life.Err() != nil:
		return &nodeError{n.host, errLeft}
	default:
		return &nodeError{n.host, err}
	}
}

// anotherMayServe reports whether a failure can be one node's alone.
func anotherMayServe(err error) bool {
	r := refusalOf(err)
	switch {
	case isCredentials(err), r.full(), r.status == http.StatusNotImplemented:
		return false
	case r.status/100 != 4, r.throttles(), r.status == http.StatusRequestTimeout, disowns(err):
		return true
	}
	return r.status == http.StatusNotFound && (r.code == "" || r.code == "NotFound") // a proxy that has lost its server
}

// disowns reports whether a node does not know the key or the bucket, as one whose disk was wiped.
func disowns(err error) bool {
	r := refusalOf(err)
	return r.denied() || r.code == "NoSuchBucket"
}

// likelierCause chooses between two nodes' failures. A refusal of the key or the
// bucket would not be retried, so it stands only if every node gives it.
func likelierCause(a, b error) error {
	if a == nil || disowns(a) {
		return b
	}
	return a
}
