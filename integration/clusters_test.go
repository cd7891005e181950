//go:build clusters

package integration

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

const (
	clusterStore    = "s3://" + testenv.ClusterBucket + "/vol"
	clusterFileSize = 3 << 20
	// clusterWait only turns a hang into a failure. Servers take a minute to give up a dead node's locks.
	clusterWait = 4 * time.Minute
)

// A clustered is a volume that is mounted from all nodes of a real cluster.
type clustered struct {
	*testenv.Cluster
	t     *testing.T
	m     *machine
	mnt   *mount
	files int64
}

func onClusters(t *testing.T, test func(*testing.T, *clustered)) {
	for name, start := range map[string]func(testing.TB) *testenv.Cluster{"minio": testenv.StartMinIOCluster, "garage": testenv.StartGarageCluster} {
		t.Run(name, func(t *testing.T) {
			c := &clustered{Cluster: start(t), t: t}
			c.m = newMachine(t, c.Env()...)
			c.mount("--init")
			c.write(3)
			test(t, c)
			if states := c.m.alertedStates(); slices.Contains(states, "lost") || slices.Contains(states, "degraded") {
				t.Errorf("the alerts were %q", states)
			}
		})
	}
}

func (c *clustered) mount(flags ...string) {
	c.mnt = c.m.mount(clusterStore, append(flags, "--on-alert", "cat >> "+c.m.path("alerts"))...)
}

// write adds files, and has each acknowledged.
func (c *clustered) write(files int) {
	c.t.Helper()
	for range files {
		check(c.t, writeAndFsync(c.mnt.path(fmt.Sprint(c.files)), randomBytes(c.files, clusterFileSize)))
		c.mnt.sync()
		c.files++
	}
}

func (c *clustered) wantFiles(mnt *mount) {
	c.t.Helper()
	for i := range c.files {
		wantRandom(c.t, mnt.path(fmt.Sprint(i)), i, clusterFileSize)
	}
}

// wantAllSafe has a new machine check every byte, and find one line of history.
func (c *clustered) wantAllSafe() {
	c.t.Helper()
	c.m.verdict("healthy", "audit", "run", "--full")
	c.mnt.umount()
	fresh := newMachine(c.t, c.Env()...)
	reader := fresh.mount(clusterStore, "--read-only")
	c.wantFiles(reader)
	fresh.verdict("healthy", "audit", "run", "--full")
	reader.umount()
	if history := fresh.must("history", clusterStore); strings.Contains(history, "branch") {
		c.t.Errorf("history has forked:\n%s", history)
	}
}

// killDuring kills a node in the midst of the requests of some work.
func (c *clustered) killDuring(n *testenv.Node, method, part string, work func()) {
	c.t.Helper()
	began, killed := time.Now(), n.At(method, part, n.Kill)
	work()
	c.t.Logf("the work with a node killed during a %s of %s took %v", method, part, time.Since(began))
	select {
	case <-killed:
	case <-time.After(time.Minute):
		c.t.Fatalf("%s was not asked to %s %s", n.Endpoint(), method, part)
	}
}

// revive brings a node back, and waits until the mount writes to it again.
func (c *clustered) revive(n *testenv.Node) {
	c.t.Helper()
	n.Start()
	c.AwaitReady()
	c.awaitUse(n)
}

func (c *clustered) awaitUse(n *testenv.Node) {
	c.t.Helper()
	before := n.Puts.Load()
	eventually(c.t, clusterWait, n.Endpoint()+" is used again", func() bool {
		writeRandom(c.t, c.mnt.path("scratch"), time.Now().UnixNano(), 100_000)
		c.mnt.sync()
		return n.Puts.Load() > before
	})
}

// audit fails if an audit finds damage, and returns the state.
func (c *clustered) audit(m *machine, args ...string) string {
	c.t.Helper()
	var r auditReport
	if m.report(&r, append([]string{"audit"}, args...)...); r.State != "healthy" && r.State != "unproven" {
		c.t.Fatalf("audit %q: %+v", args, r)
	}
	return r.State
}

func TestClusterLosesANode(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		c.m.verdict("healthy", "audit", "run")
		for _, n := range c.Nodes {
			puts, gets := int64(0), int64(0)
			for _, other := range c.Nodes {
				puts, gets = puts+other.Puts.Load(), gets+other.Gets.Load()
			}
			if share := int64(2 * len(c.Nodes)); n.Puts.Load() <= puts/share || n.Gets.Load() <= gets/share {
				t.Errorf("%s got %d of %d writes and %d of %d reads", n.Endpoint(), n.Puts.Load(), puts, n.Gets.Load(), gets)
			}
		}

		c.killDuring(c.Nodes[0], "PUT", "segments/", func() { c.write(4) })
		c.revive(c.Nodes[0])

		c.mnt.umount() // which empties the cache
		c.mount("--audit-every", "off")
		c.killDuring(c.Nodes[1], "GET", "segments/", func() { c.wantFiles(c.mnt) })
		c.revive(c.Nodes[1])

		c.mnt.umount()
		c.mount()
		c.killDuring(c.Nodes[2], "GET", "segments/", func() { c.m.verdict("healthy", "audit", "run", "--full") })
		c.write(1)
		c.wantAllSafe() // without that node
	})
}

// MinIO locks an object while it takes a conditional write, and a node that dies leaves its locks behind.
func TestClusterLosesANodeThatIsWritingAHead(t *testing.T) {
	onClusters(t, func(_ *testing.T, c *clustered) {
		n := c.Nodes[0]
		killed := n.At("PUT", "heads/", n.Kill)
		eventually(c.t, clusterWait, "the node is asked to write a head", func() bool {
			began := time.Now()
			c.write(1)
			c.t.Logf("a sync took %v", time.Since(began))
			select {
			case <-killed:
				return true
			default:
				return false
			}
		})
		c.write(1)
		c.wantAllSafe()
	})
}

// Garage lists deleted heads and pieces again, once a node is back that missed their deletion.
func TestClusterNodeMissesAGarbageCollection(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		c.Nodes[0].Kill()
		c.files--
		check(t, os.Remove(c.mnt.path(fmt.Sprint(c.files))))
		c.mnt.umount() // so that a claim is deleted too
		c.mount()
		before := len(c.Nodes[1].Bucket().List(storePrefix))
		c.m.must("gc", "--grace", "0")
		if after := len(c.Nodes[1].Bucket().List(storePrefix)); after >= before {
			t.Errorf("gc has left %d of %d objects", after, before)
		}
		c.Nodes[0].Start()
		eventually(t, clusterWait, "the node serves pieces again", func() bool {
			gets := c.Nodes[0].Gets.Load()
			return c.audit(c.m, "run") == "healthy" && c.Nodes[0].Gets.Load() > gets
		})
		c.write(1)
		c.wantAllSafe()
	})
}

// The other nodes wait for one that is stopped, so this can be an outage for as long as it lasts.
func TestClusterHasAStoppedNode(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		c.Nodes[0].Signal(syscall.SIGSTOP)
		check(t, writeAndFsync(c.mnt.path(fmt.Sprint(c.files)), randomBytes(c.files, clusterFileSize)))
		c.files++
		t.Logf("meanwhile an audit gave %s", c.audit(c.m, "run"))
		c.Nodes[0].Signal(syscall.SIGCONT)
		c.AwaitReady()
		c.awaitUse(c.Nodes[0])
		eventually(t, clusterWait, "the volume is healthy by itself", func() bool { return c.audit(c.m, "status") == "healthy" })
		c.wantAllSafe()
	})
}

func TestClusterHasANodeBehindABlackHole(t *testing.T) {
	onClusters(t, func(_ *testing.T, c *clustered) {
		n := c.Nodes[0]
		silenced := n.At("PUT", "segments/", func() { n.Silent.Store(true) })
		c.write(3)
		eventually(c.t, clusterWait, "the node is silent", n.Silent.Load)
		<-silenced
		c.wantAllSafe()
		c.mount()
		n.Silent.Store(false)
		c.awaitUse(n)
		c.mnt.umount()
	})
}

func TestClusterLosesItsQuorum(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		// The first node misses some writes, and then comes back to be half of what is left.
		last := c.Nodes[len(c.Nodes)-1]
		c.Nodes[0].Kill()
		c.write(2)
		check(t, os.Remove(c.mnt.path("4")))
		c.files--
		c.mnt.sync()
		before := last.Bucket().List(storePrefix + "segments/")
		for _, n := range c.Nodes[1 : len(c.Nodes)-1] {
			n.Kill()
		}
		down := c.Nodes[:len(c.Nodes)-1]
		if len(c.Nodes) == 4 { // two of three would be a quorum
			down[0].Start()
			down = down[1:]
		}

		if state := c.audit(c.m, "run"); state != "unproven" {
			t.Errorf("without a quorum the volume is %s", state)
		}
		if r := c.m.run("gc", "--grace", "0s"); r.code == 0 {
			t.Errorf("gc ran without a quorum: %v", r)
		}
		check(t, writeAndFsync(c.mnt.path(fmt.Sprint(c.files)), randomBytes(c.files, clusterFileSize)))
		c.files++

		for _, n := range down {
			n.Start()
		}
		eventually(t, clusterWait, "the volume is healthy by itself", func() bool { return c.audit(c.m, "status") == "healthy" })
		c.AwaitReady()
		after := last.Bucket().List(storePrefix + "segments/")
		if i := slices.IndexFunc(before, func(o testenv.Object) bool { return !slices.Contains(after, o) }); i >= 0 {
			t.Errorf("%s was deleted", before[i].Key)
		}
		c.mnt.sync()
		c.wantAllSafe()
	})
}

func TestClusterHeals(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		c.Nodes[0].Kill()
		c.Nodes[0].Wipe()
		c.write(1)
		c.Nodes[0].Start()
		// With a second node gone at once, MinIO can answer NoSuchKey for everything.
		c.Nodes[1].Kill()
		var states []string
		for end := time.Now().Add(15 * time.Second); time.Now().Before(end); {
			states = append(states, c.audit(c.m, "run", "--full"))
		}
		t.Logf("with one node wiped and another down, audits gave %q", slices.Compact(states))
		c.Nodes[1].Start()
		eventually(t, clusterWait, "the volume is healthy by itself", func() bool { return c.audit(c.m, "status") == "healthy" })
		c.AwaitReady()
		eventually(t, clusterWait, "the cluster has healed", func() bool { return c.audit(c.m, "run", "--full") == "healthy" })
		c.write(1)
		c.wantAllSafe()
	})
}

// All that care must not keep real damage from being found and repaired.
func TestClusterStillShowsDamage(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		c.mnt.umount()
		bucket := c.Nodes[0].Bucket()
		pieces := bucket.List(storePrefix + "segments/")
		largest := slices.MaxFunc(pieces, func(a, b testenv.Object) int { return int(a.Size - b.Size) })
		bucket.Delete(largest.Key)
		c.m.verdict("degraded", "audit", "run", "--no-repair")
		c.m.must("repair")
		if !slices.Contains(bucket.List(largest.Key), largest) {
			t.Errorf("%s was not written again", largest.Key)
		}
		c.mount()
		c.wantAllSafe()
	})
}

func TestClusterWithANodeDownHasAStandbyTakeOver(t *testing.T) {
	onClusters(t, func(t *testing.T, c *clustered) {
		second := newMachine(t, c.Env()...)
		standby := second.mount(clusterStore, "--wait")
		c.Nodes[0].Kill()
		c.write(2)
		c.mnt.umount()
		t.Log("the standby took over after", standby.awaitWriter(t))
		c.wantFiles(standby)
		c.m, c.mnt = second, standby
		c.write(2)
		c.wantAllSafe()
	})
}
