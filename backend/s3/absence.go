package s3

import (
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
	piece := strings.HasPrefix(name, piecePrefix)
	if i := slices.IndexFunc(c.nodes, func(n *node) bool { return !slices.Contains(missed, n) }); piece && i >= 0 {
		return clusterErrorf("%s does not have it, and %s, which may, gives no answer", missed[0].host, c.nodes[i].host)
	}
	if err := c.vouch(ctx, missed, piece); err != nil {
		return err
	}
	return backend.ErrNotFound
}

// vouch fails unless the cluster is fit to say what it does not hold, as some of its nodes just have.
func (c *cluster) vouch(ctx context.Context, answered []*node, pieces bool) error {
	// The node that is healing can be the last to say so, which is why all are asked.
	health := c.healthOf(ctx, c.those(func(n *node) bool { return n.inUse || slices.Contains(answered, n) }))
	healing, refused, quorate := false, false, 0
	for _, h := range health {
		healing, refused = healing || h.healing, refused || h.refused
		if h.quorate {
			quorate++
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if quorate == 0 && refused {
		c.doubted = time.Now()
	}
	switch {
	case time.Since(c.doubted) < c.pace.settle:
		return errNoQuorum
	case !slices.ContainsFunc(answered, func(n *node) bool { return health[n].quorate }):
		return clusterErrorf("the nodes that answered do not confirm that the cluster has its quorum")
	case healing && (pieces || quorate < len(c.nodes)):
		// An empty drive counts towards the quorum, so with a node away, too few may hold an object.
		return errHealing
	}
	return nil
}

// A health is what a node says of its cluster. The zero health is no answer.
type health struct{ quorate, refused, healing bool }

func (c *cluster) healthOf(ctx context.Context, nodes []*node) map[*node]health {
	var mu sync.Mutex // guards all until each returns
	all := map[*node]health{}
	var asked []*node
	for _, n := range c.those(func(n *node) bool { return n.noHealth && slices.Contains(nodes, n) }) {
		all[n] = health{quorate: true}
	}
	for _, n := range nodes {
		if !all[n].quorate {
			asked = append(asked, n)
		}
	}
	c.each(ctx, asked, func(ctx context.Context, n *node) error {
		h, err := c.askHealth(ctx, n)
		mu.Lock()
		defer mu.Unlock()
		all[n] = h
		return err
	})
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
	switch status := resp.StatusCode; {
	case status == http.StatusOK:
		drives := resp.Header.Get("X-Minio-Healing-Drives")
		return health{quorate: true, healing: drives != "" && drives != "0"}, nil
	case status >= http.StatusInternalServerError && status != http.StatusNotImplemented, status == http.StatusTooManyRequests:
		return health{refused: status == http.StatusServiceUnavailable}, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	n.noHealth = true
	return health{quorate: true}, nil
}
