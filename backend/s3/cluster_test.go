package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/integration/testenv"
)

const piece = piecePrefix + "ab/cd.0"

// A fakeBucket gives all objects one time, so two with the same objects are exact copies.
type fakeBucket struct {
	*s3mem.Backend
	t *testing.T
}

func newFakeBucket(t *testing.T, names ...string) fakeBucket {
	b := fakeBucket{s3mem.New(s3mem.WithTimeSource(gofakes3.FixedTimeSource(time.Unix(1e9, 0)))), t}
	storetest.Check(t, b.CreateBucket("bucket"))
	b.add(names...)
	return b
}

func newVolumeBucket(t *testing.T) fakeBucket { return newFakeBucket(t, "config.0", "leases/1", piece) }

func (b fakeBucket) add(names ...string) {
	for _, name := range names {
		_, err := b.PutObject("bucket", name, map[string]string{}, strings.NewReader(name), int64(len(name)), nil)
		storetest.Check(b.t, err)
	}
}

func (b fakeBucket) names() (names []string) {
	listing, err := b.ListBucket("bucket", nil, gofakes3.ListBucketPage{})
	storetest.Check(b.t, err)
	for _, c := range listing.Contents {
		names = append(names, c.Key)
	}
	return names
}

// instead answers from this bucket.
func (b fakeBucket) instead(w http.ResponseWriter, r *http.Request, _ http.Handler) {
	gofakes3.New(b.Backend).Server().ServeHTTP(w, r)
}

// A fakeNode serves a bucket, and MinIO's report on its health.
type fakeNode struct {
	*httptest.Server
	hook            atomic.Pointer[testenv.Hook]
	noQuorum, heals atomic.Bool
	pieces          atomic.Int64 // the requests for pieces that its bucket has served
}

func (n *fakeNode) set(hook testenv.Hook) { n.hook.Store(&hook) }

// fakeCluster has a node for each bucket that is given.
func fakeCluster(t *testing.T, buckets ...fakeBucket) (*Store, []*fakeNode) {
	minio.Setenv(t)
	var nodes []*fakeNode
	var endpoints []string
	for _, b := range buckets {
		n := new(fakeNode)
		n.set(nil)
		serve := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.URL.Path, piecePrefix) {
				n.pieces.Add(1)
			}
			switch {
			case r.URL.Path != healthPath:
				b.instead(w, r, nil)
			case n.noQuorum.Load():
				w.WriteHeader(http.StatusServiceUnavailable)
			case n.heals.Load():
				w.Header().Set("X-Minio-Healing-Drives", "1")
			}
		})
		n.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if hook := *n.hook.Load(); hook != nil {
				hook(w, r, serve)
			} else {
				serve(w, r)
			}
		}))
		t.Cleanup(n.kill)
		nodes, endpoints = append(nodes, n), append(endpoints, n.URL)
	}
	s := open(t, Config{Bucket: "bucket", Endpoint: strings.Join(endpoints, " ")})
	// Nothing happens by the clock, unless a test asks for it.
	s.cluster.pace = clusterPace{recheck: time.Hour, silence: time.Hour, grace: time.Hour}
	return s, nodes
}

func (n *fakeNode) kill() {
	_ = n.Listener.Close()
	n.CloseClientConnections()
	n.Close()
}

// threeNodes returns a cluster that has been written to.
func threeNodes(t *testing.T) (*Store, []*fakeNode, fakeBucket) {
	b := newVolumeBucket(t)
	s, nodes := fakeCluster(t, b, b, b)
	storetest.Check(t, s.Put(t.Context(), piece, []byte(piece)))
	return s, nodes, b
}

// recheck does what the passing of time would.
func recheck(s *Store) {
	for range 2 { // the first may have begun earlier
		s.cluster.mu.Lock()
		s.cluster.startCheck()
		running := s.cluster.check
		s.cluster.mu.Unlock()
		<-running.done
	}
	s.cluster.markTry = time.Time{}
}

// work makes each kind of call so often that every node has its turn, and without backend.Retry.
func work(t *testing.T, s *Store) {
	t.Helper()
	name := piecePrefix + "new"
	for _, call := range []func(){
		func() { storetest.Check(t, s.Put(t.Context(), name, []byte("x"))) },
		func() { storetest.Want(t, s, piece, []byte(piece)) },
		func() { storetest.Check(t, s.Create(t.Context(), "heads/1", []byte("x"))) },
		func() { wantListed(t, s, piecePrefix, piece, name) },
		func() { storetest.Check(t, s.Delete(t.Context(), name, "heads/1")) },
	} {
		for range s.cluster.nodes {
			call()
		}
	}
}

func wantListed(t *testing.T, s *Store, prefix string, want ...string) {
	t.Helper()
	if got := storetest.Names(t, s, prefix, ""); !slices.Equal(got, want) {
		t.Fatalf("listed %d names, want %d: %.300s", len(got), len(want), fmt.Sprint(got))
	}
}

// wantNoAnswer fails unless an error counts as an outage.
func wantNoAnswer(t *testing.T, err error, words string) {
	t.Helper()
	storetest.Says(t, err, words)
	for _, answer := range []error{backend.ErrNotFound, backend.ErrDenied, backend.ErrNoStore} {
		if errors.Is(err, answer) {
			t.Errorf("%v counts as an answer", err)
		}
	}
}

func listUnder(t *testing.T, s *Store, prefix string) error {
	return s.List(t.Context(), prefix, "", func(backend.Object) error { return nil })
}

var noSuchKey = testenv.Refuse(http.StatusNotFound, "NoSuchKey", "The specified key does not exist.")

func TestClusterLeavesANodeThatFailsAndReturnsToIt(t *testing.T) {
	for name, hook := range map[string]testenv.Hook{
		"breaks connections":     func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
		"breaks off reads":       testenv.Only("GET", piece, testenv.ShortBody),
		"is behind a proxy":      testenv.Refuse(http.StatusBadGateway, "", ""),
		"is MinIO, starting":     testenv.Refuse(http.StatusServiceUnavailable, "XMinioServerNotInitialized", ""),
		"is MinIO, with no peer": testenv.Only("PUT", "", testenv.Refuse(http.StatusServiceUnavailable, "SlowDownWrite", "")),
		"is MinIO, healing":      testenv.Only("GET", piece, noSuchKey),
		"is Garage, cut off":     testenv.Refuse(http.StatusServiceUnavailable, "ServiceUnavailable", ""),
		"is Garage, wiped":       testenv.Refuse(http.StatusForbidden, "AccessDenied", "Forbidden: No such key"),
		"has lost the bucket":    testenv.Refuse(http.StatusNotFound, "NoSuchBucket", ""),
	} {
		t.Run(name, func(t *testing.T) {
			s, nodes, _ := threeNodes(t)
			nodes[0].set(hook)
			work(t, s)
			nodes[0].set(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { t.Errorf("it still gets %s", r.URL) })
			work(t, s)

			nodes[0].set(nil)
			recheck(s)
			for _, n := range nodes {
				n.pieces.Store(0)
			}
			work(t, s)
			for i, n := range nodes {
				if got := n.pieces.Load(); got != 2 {
					t.Errorf("node %d got %d of 6 requests for pieces", i, got)
				}
			}
		})
	}
}

func TestClusterLeavesANodeThatHangs(t *testing.T) {
	s, nodes, _ := threeNodes(t)
	s.transport.stall = time.Hour // so only the check can end a request
	s.cluster.pace.silence, s.cluster.pace.grace = 10*time.Millisecond, 200*time.Millisecond
	nodes[0].set(testenv.Stall)
	work(t, s)
}

// MinIO's nodes refuse writes for some seconds after a peer has come or gone.
func TestClusterBeginsWithTheOneNodeThatWritesAndThenDoesWithoutIt(t *testing.T) {
	b := newVolumeBucket(t)
	s, nodes := fakeCluster(t, b, b, b)
	for _, n := range nodes[:2] {
		n.set(testenv.Only("PUT", "", testenv.Refuse(http.StatusServiceUnavailable, "SlowDownWrite", "")))
	}
	storetest.Check(t, s.Put(t.Context(), "a", nil))
	nodes[0].set(nil)
	nodes[2].kill()
	_ = s.Put(t.Context(), "b", nil) // which finds that no node in use answers
	s.cluster.mu.Lock()
	running := s.cluster.check
	s.cluster.mu.Unlock()
	if running != nil {
		<-running.done
	}
	storetest.Check(t, s.Put(t.Context(), "b", nil))
}

func TestClusterRepeatsACreateWhoseAnswerWasLost(t *testing.T) {
	s, nodes, _ := threeNodes(t)
	var puts atomic.Int64
	for _, n := range nodes {
		n.set(testenv.Only("PUT", "heads/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if puts.Add(1) > 1 {
				testenv.Refuse(http.StatusPreconditionFailed, "PreconditionFailed", "")(w, r, next)
				return
			}
			next.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}))
	}
	storetest.Check(t, s.Create(t.Context(), "heads/1", []byte("mine")))
	storetest.Is(t, s.Create(t.Context(), "heads/1", []byte("other")), backend.ErrExists)
	if puts.Load() != 2 {
		t.Errorf("%d writes were made", puts.Load())
	}
}

func TestClusterContinuesAListingOnAnotherNode(t *testing.T) {
	s, nodes, b := threeNodes(t)
	want := []string{piece}
	for i := range 1100 {
		want = append(want, fmt.Sprintf("%sz%04d", piecePrefix, i))
	}
	b.add(want...)
	var broken atomic.Int64
	for _, n := range nodes {
		n.set(when(func(r *http.Request) bool { return r.URL.Query().Has("continuation-token") },
			func(http.ResponseWriter, *http.Request, http.Handler) {
				broken.Add(1)
				panic(http.ErrAbortHandler)
			}))
	}
	wantListed(t, s, piecePrefix, want...)
	if broken.Load() == 0 {
		t.Error("no node failed")
	}
}

func TestClusterListsTheHeadsThatAnyNodeShows(t *testing.T) {
	s, nodes, b := threeNodes(t)
	var want []string
	behind := newFakeBucket(t)
	for i := range 1100 {
		if want = append(want, fmt.Sprintf("heads/%04d", i)); i%20 != 19 {
			behind.add(want[i]) // so its pages end elsewhere
		}
	}
	b.add(want...)
	nodes[0].set(testenv.Only("GET", "bucket", behind.instead))
	nodes[1].set(testenv.Only("GET", "bucket", newFakeBucket(t).instead))
	for range nodes {
		wantListed(t, s, "heads/", want...)
	}
}

func TestClusterBelievesAbsenceOnlyWhenItIsSound(t *testing.T) {
	const sound = ""
	for name, c := range map[string]struct {
		spoil                func(nodes []*fakeNode)
		piece, pieces, heads string // the words of each error
	}{
		"all is well":    {func([]*fakeNode) {}, sound, sound, sound},
		"a node is down": {func(n []*fakeNode) { n[0].kill() }, "gives no answer", sound, sound},
		"it has no quorum": {func(nodes []*fakeNode) {
			for _, n := range nodes {
				n.noQuorum.Store(true)
			}
		}, "quorum", "quorum", "quorum"},
		"most nodes have no quorum": {func(n []*fakeNode) { n[1].noQuorum.Store(true); n[2].noQuorum.Store(true) }, "quorum", "quorum", "quorum"},
		"it has no quorum, and one node makes no report": {func(n []*fakeNode) {
			n[0].set(testenv.Only("GET", healthPath, testenv.Refuse(http.StatusNotFound, "", "")))
			n[1].noQuorum.Store(true)
			n[2].noQuorum.Store(true)
		}, "quorum", "quorum", "quorum"},
		"one node is cut off":          {func(n []*fakeNode) { n[1].noQuorum.Store(true) }, "quorum", sound, sound},
		"two nodes are down":           {func(n []*fakeNode) { n[0].kill(); n[1].kill() }, "gives no answer", sound, "too few"},
		"one node tells of healing":    {func(n []*fakeNode) { n[1].heals.Store(true) }, "healing", "healing", sound},
		"it heals, and a node is down": {func(n []*fakeNode) { n[1].heals.Store(true); n[0].kill() }, "gives no answer", "healing", "healing"},
		"it knows no report on health": {func(nodes []*fakeNode) {
			for _, n := range nodes {
				n.set(testenv.Only("GET", healthPath, testenv.Refuse(http.StatusForbidden, "AccessDenied", "")))
			}
		}, sound, sound, sound},
	} {
		t.Run(name, func(t *testing.T) {
			s, nodes, _ := threeNodes(t)
			c.spoil(nodes)
			want := func(err, believed error, words string) {
				t.Helper()
				if words == sound {
					storetest.Is(t, err, believed)
				} else {
					wantNoAnswer(t, err, words)
				}
			}
			want(read(t, s, piecePrefix+"gone"), backend.ErrNotFound, c.piece)
			want(listUnder(t, s, piecePrefix), nil, c.pieces)
			want(read(t, s, "heads/gone"), backend.ErrNotFound, c.heads)
			want(listUnder(t, s, "heads/"), nil, c.heads)
			storetest.Want(t, s, piece, []byte(piece))
		})
	}
}

// MinIO reports its quorum some seconds before all of its nodes find their objects.
func TestClusterIsDoubtedForAWhileAfterItsQuorumReturns(t *testing.T) {
	s, nodes, _ := threeNodes(t)
	s.cluster.pace.settle = time.Hour
	for _, lost := range []bool{true, false} {
		for _, n := range nodes {
			n.noQuorum.Store(lost)
			n.set(testenv.Only("GET", "config.0", noSuchKey))
		}
		wantNoAnswer(t, read(t, s, "config.0"), "quorum")
		_, _, err := s.ListVersions(t.Context(), "", backend.VersionCursor{})
		wantNoAnswer(t, err, "quorum")
	}
	s.cluster.pace.settle = 0
	storetest.Is(t, read(t, s, "config.0"), backend.ErrNotFound)
}

func TestClusterCallsNoPieceMissingJustAfterTrouble(t *testing.T) {
	for name, troubled := range map[string]int{"all nodes have failed": 3, "a node has come back": 1} {
		t.Run(name, func(t *testing.T) {
			s, nodes, _ := threeNodes(t)
			s.cluster.pace.recovery, s.cluster.pace.relook = time.Hour, time.Hour
			storetest.Is(t, read(t, s, piecePrefix+"gone"), backend.ErrNotFound)
			for _, n := range nodes[:troubled] {
				n.set(testenv.Refuse(http.StatusServiceUnavailable, "SlowDownRead", ""))
			}
			for range nodes {
				_ = read(t, s, piece)
			}
			for _, n := range nodes {
				n.set(nil)
			}
			recheck(s)
			storetest.Is(t, read(t, s, piecePrefix+"gone"), backend.ErrUnconfirmed)
		})
	}
}

func TestClusterLeavesANodeWhoseReportHangs(t *testing.T) {
	s, nodes, _ := threeNodes(t)
	s.transport.stall, s.cluster.pace.grace = time.Hour, 100*time.Millisecond
	nodes[0].set(testenv.Only("GET", healthPath, testenv.Stall))
	if _ = listUnder(t, s, "heads/"); slices.Contains(s.cluster.those(isInUse), s.cluster.nodes[0]) {
		t.Error("the node is still in use")
	}
}

func TestClusterCallThatIsCutShortReportsNoMiss(t *testing.T) {
	s, _, _ := threeNodes(t)
	ctx, cancel := context.WithCancel(t.Context())
	storetest.Is(t, s.cluster.find(ctx, reads, piece, func(context.Context, *node) error {
		cancel()
		return backend.ErrNotFound
	}), context.Canceled)
}

func TestClusterInAnOutageDoesNotBlameTheKey(t *testing.T) {
	s, nodes, _ := threeNodes(t)
	for _, n := range nodes {
		n.set(testenv.Refuse(http.StatusForbidden, "AccessDenied", "Forbidden: No such key"))
	}
	storetest.Is(t, read(t, s, piece), backend.ErrDenied)
	nodes[1].set(testenv.Refuse(http.StatusServiceUnavailable, "SlowDownRead", ""))
	for range nodes {
		wantNoAnswer(t, read(t, s, piece), hostOf(nodes[1].URL))
	}
}

func TestClusterRefusesEndpointsThatDiffer(t *testing.T) {
	for name, stray := range map[string][]string{"an empty bucket": nil, "a stale copy": {"config.0", "leases/0"}} {
		t.Run(name, func(t *testing.T) {
			b := newVolumeBucket(t)
			s, nodes := fakeCluster(t, b, newFakeBucket(t, stray...), b)
			wantNoAnswer(t, read(t, s, piece), hostOf(nodes[1].URL)+" show different objects")
			nodes[0].kill()
			nodes[2].kill()
			wantNoAnswer(t, s.Put(t.Context(), "a", nil), "only 1 of the 3 endpoints")
		})
	}
}

func TestClusterWritesNothingWhileAnEndpointIsAnExactCopy(t *testing.T) {
	b, clone := newVolumeBucket(t), newVolumeBucket(t)
	before := b.names()
	s, _ := fakeCluster(t, clone, b, b)
	storetest.Check(t, read(t, s, piece))
	for range 3 {
		wantNoAnswer(t, s.Put(t.Context(), "a", nil), "do not see each other's writes")
	}
	if !slices.Equal(b.names(), before) || !slices.Equal(clone.names(), before) {
		t.Errorf("the buckets hold %q and %q", b.names(), clone.names())
	}
}

func TestClusterKeepsOutAStrayEndpointThatAnswersLater(t *testing.T) {
	b, clone := newVolumeBucket(t), newVolumeBucket(t)
	s, nodes := fakeCluster(t, clone, b)
	nodes[0].set(testenv.Refuse(http.StatusBadGateway, "", ""))
	storetest.Check(t, s.Put(t.Context(), "first", nil))
	nodes[0].set(nil)
	recheck(s)
	for _, name := range []string{"a", "b", "leases/2"} {
		storetest.Check(t, s.Put(t.Context(), name, nil))
	}
	recheck(s)
	nodes[1].kill()
	recheck(s)
	wantNoAnswer(t, s.Put(t.Context(), "c", nil), hostOf(nodes[1].URL))
	wantNoAnswer(t, listUnder(t, s, "heads/"), hostOf(nodes[1].URL))
	if got := clone.names(); !slices.Equal(got, newVolumeBucket(t).names()) {
		t.Errorf("the copy holds %q", got)
	}
}

func TestClusterOutvotesANodeThatFallsBehind(t *testing.T) {
	s, nodes, b := threeNodes(t)
	stale := newVolumeBucket(t)
	nodes[0].set(stale.instead)
	b.add("leases/2")
	recheck(s)
	work(t, s)
	if got := len(s.cluster.those(isInUse)); got != 2 || nodes[1].pieces.Load()+nodes[2].pieces.Load() < 6 {
		t.Errorf("%d nodes are in use", got)
	}
}

func TestClusterOverlooksHarmlessDifferences(t *testing.T) {
	b := newVolumeBucket(t)
	// Garage lists a deleted claim again, and MinIO lists an old state while it has no quorum.
	ghosts, cutOff := newFakeBucket(t, "config.0", "leases/0", "leases/1"), newFakeBucket(t, "config.0", "leases/0")
	s, nodes := fakeCluster(t, b, ghosts, cutOff)
	nodes[2].noQuorum.Store(true)
	storetest.Want(t, s, "config.0", []byte("config.0"))
}

func TestFullClusterStillDeletes(t *testing.T) {
	b := newVolumeBucket(t)
	s, nodes := fakeCluster(t, b, b)
	for _, n := range nodes {
		n.set(testenv.Only("PUT", "", testenv.Refuse(http.StatusInsufficientStorage, "XMinioStorageFull", "")))
	}
	storetest.Is(t, s.Put(t.Context(), "a", nil), backend.ErrFull)
	storetest.Check(t, s.Delete(t.Context(), piece))
	if slices.Contains(b.names(), piece) {
		t.Error("the piece is still there")
	}
}
