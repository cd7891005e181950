package s3

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
)

// What a cluster delivers is authenticated by its reader, but nothing shows whether
// "not there" is true. A MinIO node that is starting, or whose cluster is healing or lacks
// its quorum, answers NoSuchKey for objects that exist. So absence counts as an answer only
// if the other nodes agree, and the cluster does not say that it is in such a state.

// piecePrefix is where a volume's pieces are. Their absence is what makes data lost,
// and writing goes on without knowing of it, so it takes more proof than that of a head or a lease.
const piecePrefix = "segments/"

// healthPath is where MinIO says whether it can write, and how many drives are healing.
const healthPath = "/minio/health/cluster"

var (
	errNoQuorum = clusterErrorf("the cluster has lost its quorum, or has only just regained it")
	errHealing  = clusterErrorf("the cluster is healing, and cannot tell for sure which objects it holds")
)

// sendAbout is send for a request about an object that may not be there.
func (s *Store) sendAbout(ctx context.Context, a access, name string, r request) error {
	if s.cluster == nil {
		return s.sendTo(ctx, nil, r)
	}
	return s.cluster.find(ctx, a, name, func(ctx context.Context, n *node) error {
		err := s.sendTo(ctx, n, r)
		if refusalOf(err).code == "NoSuchKey" {
			return backend.ErrNotFound
		}
		return err
	})
}

// find calls attempt for one node after another, until one has the object.
func (c *cluster) find(ctx context.Context, a access, name string, attempt func(context.Context, *node) error) error {
	nodes, err := c.nodesFor(ctx, a)
	if err != nil {
		return err
	}
	var missed []*node
	_, err = c.ask(ctx, nodes, 1, func(ctx context.Context, n *node) error {
		err := attempt(ctx, n)
		if errors.Is(err, backend.ErrNotFound) {
			missed = append(missed, n)
		}
		return err
	})
	if err == nil || len(missed) == 0 {
		return err
	} else if ctx.Err() != nil {
		return ctx.Err() // and not one node's miss
	}
	if !strings.HasPrefix(name, piecePrefix) {
		return cmp.Or(c.vouch(ctx, missed, c.witnesses(), false), backend.ErrNotFound)
	}
	if i := slices.IndexFunc(c.nodes, func(n *node) bool { return !slices.Contains(missed, n) }); i >= 0 {
		return clusterErrorf("%w: %s does not have it, and %s, which may, gives no answer", backend.ErrUnconfirmed, missed[0].host, c.nodes[i].host)
	} else if err := c.vouch(ctx, missed, len(missed), true); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.shaken) < c.pace.recovery {
		return clusterErrorf("%w: nodes of the cluster have only just come back", backend.ErrUnconfirmed)
	}
	return backend.ErrNotFound
}

// witnesses is how many nodes it takes to say that there is no further head or lease.
func (c *cluster) witnesses() int { return min(2, c.firstQuorum()) }

// vouch fails unless the cluster is fit to say what it does not hold, and so many of the
// nodes that just have are part of its quorum. It leaves the nodes that are not, if others are.
func (c *cluster) vouch(ctx context.Context, answered []*node, need int, pieces bool) error {
	// The node that is healing can be the last to say so, which is why all are asked.
	health := c.healthOf(ctx, c.those(func(n *node) bool { return n.inUse || slices.Contains(answered, n) }))
	if err := ctx.Err(); err != nil {
		return err
	}
	healing, refused, quorate := false, 0, 0
	for n, h := range health {
		if healing = healing || h.healing; h.refused {
			refused++
		} else if h.quorate {
			if quorate++; slices.Contains(answered, n) {
				need--
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if refused > quorate {
		c.doubted, c.shaken = time.Now(), time.Now()
	} else if quorate > 0 {
		for n, h := range health {
			n.inUse = n.inUse && h.quorate
		}
	}
	switch {
	case time.Since(c.doubted) < c.pace.settle || refused > quorate:
		return errNoQuorum
	case need > 0:
		c.lookAgain()
		return clusterErrorf("too few nodes answer that confirm the cluster's quorum")
	case healing && (pieces || quorate < len(c.nodes)):
		// An empty drive counts towards the quorum, so with a node away, too few may hold an object.
		return errHealing
	}
	return nil
}

// A health is what a node says of its cluster. The zero health is no answer.
type health struct{ quorate, refused, healing, unreported bool }

// healthOf does not wait long for a node once another has reported. In a cluster whose servers
// make no reports, all nodes count as quorate. In any other, one that makes none has no say.
func (c *cluster) healthOf(ctx context.Context, nodes []*node) map[*node]health {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex // guards all and late until each returns
	var late *time.Timer
	all := map[*node]health{}
	for _, n := range c.those(func(n *node) bool { return n.noHealth && !c.reports && slices.Contains(nodes, n) }) {
		all[n] = health{unreported: true}
	}
	asked := slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return all[n].unreported })
	c.each(ctx, asked, func(ctx context.Context, n *node) error {
		h, err := c.askHealth(ctx, n)
		mu.Lock()
		defer mu.Unlock()
		if all[n] = h; h.quorate && late == nil {
			late = time.AfterFunc(2*c.pace.grace, cancel)
		}
		return err
	})
	if late != nil {
		late.Stop()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for n, h := range all {
		if h.unreported && !c.reports {
			all[n] = health{quorate: true}
		}
	}
	return all
}

func (c *cluster) askHealth(ctx context.Context, n *node) (health, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, n.url+healthPath, nil)
	if err != nil {
		return health{}, err
	}
	resp, err := c.store.transport.Do(req)
	if err != nil {
		return health{}, err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, maxErrorSize) // which keeps the connection
	drives := resp.Header.Get("X-Minio-Healing-Drives")
	h := health{healing: drives != "" && drives != "0"}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch status := resp.StatusCode; {
	case status == http.StatusOK:
		h.quorate, c.reports = true, true
	case status >= http.StatusInternalServerError && status != http.StatusNotImplemented, status == http.StatusTooManyRequests:
		h.refused = status == http.StatusServiceUnavailable
	default:
		h.unreported, n.noHealth = true, true
	}
	return h, nil
}
