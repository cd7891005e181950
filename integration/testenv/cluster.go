//go:build clusters

package testenv

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// ClusterBucket is the bucket that every Cluster has.
const ClusterBucket = "porfs"

// A Cluster is several real servers that hold one bucket. It lasts until the end of the test.
type Cluster struct {
	Nodes []*Node

	t                    testing.TB
	accessKey, secretKey string
	command              func(*Node) *exec.Cmd
	connected            func(context.Context, *Node) error // fails while a node that takes writes is not yet ready
	data                 []string                           // patterns of what a node loses with its disk
}

// A Node is one server of a Cluster. Clients reach it through its relay.
type Node struct {
	*Relay

	cluster           *Cluster
	dir, address, rpc string

	mu      sync.Mutex
	process *os.Process   // nil while stopped
	exited  chan struct{} // closed when process has been waited for
}

func newCluster(t testing.TB, size int) *Cluster {
	c := &Cluster{t: t}
	for range size {
		n := &Node{cluster: c, dir: t.TempDir(), address: freeAddress(t), rpc: freeAddress(t)}
		n.Relay = &Relay{address: freeAddress(t), target: n.address}
		c.Nodes = append(c.Nodes, n)
		t.Cleanup(func() {
			n.Kill()
			if log, _ := os.ReadFile(filepath.Join(n.dir, "log")); t.Failed() {
				t.Logf("the end of the log of %s:\n%s", n.Endpoint(), log[max(0, len(log)-600):])
			}
		})
	}
	return c
}

var handedOut sync.Map // addresses

// freeAddress has a port below those that the kernel hands out, which so stays free while its server is down.
func freeAddress(t testing.TB) string {
	for range 1000 {
		address := fmt.Sprint("127.0.0.1:", 20000+mathrand.IntN(10000))
		if _, taken := handedOut.LoadOrStore(address, true); taken {
			continue
		}
		if l, err := net.Listen("tcp", address); err == nil {
			check(t, l.Close())
			return address
		}
	}
	t.Fatal("no port is free")
	return ""
}

// StartMinIOCluster starts four nodes with a drive each. Writing takes three of them, and reading two.
func StartMinIOCluster(t testing.TB) *Cluster {
	t.Helper()
	binary, err := Install()
	check(t, err)
	c := newCluster(t, 4)
	c.accessKey, c.secretKey, c.data = "porfs-test", rand.Text(), []string{"data"}
	c.command = func(n *Node) *exec.Cmd {
		cmd := exec.Command(binary, "server", "--quiet", "--address", n.address)
		for _, peer := range c.Nodes {
			cmd.Args = append(cmd.Args, "http://"+peer.address+filepath.Join(peer.dir, "data"))
		}
		cmd.Env = []string{
			"HOME=" + n.dir, "MINIO_ROOT_USER=" + c.accessKey, "MINIO_ROOT_PASSWORD=" + c.secretKey,
			"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CI_CD=1", "AWS_EC2_METADATA_DISABLED=true",
			"_MINIO_SERVER_LOCAL=" + n.address, // in a container, MinIO has to be told that a loopback address is its own
		}
		return cmd
	}
	c.connected = func(_ context.Context, n *Node) error {
		if !reportsQuorum("http://" + n.address) {
			return errors.New("it reports no quorum")
		}
		return nil
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	c.await("the bucket is made", func(ctx context.Context) error {
		_, err := c.Nodes[0].client().CreateBucket(ctx, &s3.CreateBucketInput{Bucket: aws.String(ClusterBucket)})
		if err != nil {
			_, err = c.Nodes[0].client().HeadBucket(ctx, &s3.HeadBucketInput{Bucket: aws.String(ClusterBucket)})
		}
		return err
	})
	c.AwaitReady()
	return c
}

// StartGarageCluster starts three nodes that each hold everything. Writing and
// reading take two of them. PORFS_GARAGE names the program.
func StartGarageCluster(t testing.TB) *Cluster {
	t.Helper()
	binary := os.Getenv("PORFS_GARAGE")
	if binary == "" {
		t.Fatal("PORFS_GARAGE does not name Garage; .ci/clusters installs it")
	}
	c := newCluster(t, 3)
	c.data = []string{"data", "meta/db*", "meta/data_layout"} // a node keeps its identity
	garage := func(ctx context.Context, n *Node, args ...string) *exec.Cmd {
		cmd := exec.CommandContext(ctx, binary, args...)
		cmd.Env = []string{"RUST_LOG=warn", "GARAGE_CONFIG_FILE=" + filepath.Join(n.dir, "garage.toml")}
		return cmd
	}
	c.command = func(n *Node) *exec.Cmd { return garage(context.Background(), n, "server") }
	c.connected = func(ctx context.Context, n *Node) error {
		var health struct{ StorageNodesUp int }
		out, err := garage(ctx, n, "json-api", "GetClusterHealth").Output()
		if err != nil || json.Unmarshal(out, &health) != nil || health.StorageNodesUp < len(c.Nodes) {
			return errors.Join(err, fmt.Errorf("it reports %s", out))
		}
		return nil
	}
	admin := func(n *Node, args ...string) (output string) {
		c.await(fmt.Sprint("garage ", args, " succeeds"), func(ctx context.Context) error {
			out, err := garage(ctx, n, args...).Output()
			output = strings.TrimSpace(string(out))
			if e, ok := errors.AsType[*exec.ExitError](err); ok {
				return fmt.Errorf("%w: %s", err, e.Stderr)
			}
			return err
		})
		return output
	}
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // never fails
	var peers, quoted []string
	configure := func(n *Node) {
		check(t, os.WriteFile(filepath.Join(n.dir, "garage.toml"), fmt.Appendf(nil, `replication_factor = 3
			metadata_dir = %q
			data_dir = %q
			rpc_secret = %q
			rpc_bind_addr = %q
			rpc_public_addr = %[4]q
			bootstrap_peers = [%s]
			s3_api = { api_bind_addr = %q, s3_region = %q }`,
			filepath.Join(n.dir, "meta"), filepath.Join(n.dir, "data"), hex.EncodeToString(secret), n.rpc, strings.Join(quoted, ","), n.address, region), 0o600))
	}
	for _, n := range c.Nodes {
		configure(n)
		n.Start()
		peer := admin(n, "node", "id", "--quiet")
		peers, quoted = append(peers, peer), append(quoted, strconv.Quote(peer))
	}
	first := c.Nodes[0]
	for i, n := range c.Nodes {
		configure(n) // so that it finds all others after a restart
		if n != first {
			admin(first, "node", "connect", peers[i])
		}
		admin(first, "layout", "assign", "--zone", fmt.Sprint("zone", i), "--capacity", "10G", peers[i][:16])
	}
	admin(first, "layout", "apply", "--version", "1")
	admin(first, "bucket", "create", ClusterBucket)
	// Garage makes the key, which so stays off every command line.
	key := regexp.MustCompile(`(?s)Key ID:\s+(\S+).*Secret key:\s+(\S+)`).FindStringSubmatch(admin(first, "key", "create", "porfs"))
	if key == nil {
		t.Fatal("Garage has shown no key")
	}
	c.accessKey, c.secretKey = key[1], key[2]
	admin(first, "bucket", "allow", ClusterBucket, "--key", "porfs", "--read", "--write")
	c.AwaitReady()
	return c
}

// Endpoints returns the URLs of all nodes.
func (c *Cluster) Endpoints() (endpoints []string) {
	for _, n := range c.Nodes {
		endpoints = append(endpoints, n.Endpoint())
	}
	return endpoints
}

// Env is like MinIO.Env, and names all nodes.
func (c *Cluster) Env() []string {
	return (&MinIO{AccessKey: c.accessKey, SecretKey: c.secretKey}).envFor(strings.Join(c.Endpoints(), ","))
}

// AwaitReady waits until every node takes a write. A node does so before it has
// found all its peers, so it is also asked for its health.
func (c *Cluster) AwaitReady() {
	c.t.Helper()
	for _, n := range c.Nodes {
		c.await(n.address+" takes a write", func(ctx context.Context) error {
			_, err := n.client().PutObject(ctx, &s3.PutObjectInput{Bucket: aws.String(ClusterBucket), Key: aws.String("ready"), Body: strings.NewReader("x")})
			if err == nil {
				return c.connected(ctx, n)
			}
			return err
		})
	}
}

func (c *Cluster) await(what string, attempt func(context.Context) error) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for err := attempt(ctx); err != nil; err = attempt(ctx) {
		if time.Sleep(200 * time.Millisecond); ctx.Err() != nil {
			c.t.Fatalf("waited in vain until %s: %v", what, err)
		}
	}
}

// Bucket gives direct access through this node, past its relay.
func (n *Node) Bucket() *Bucket {
	return &Bucket{Name: ClusterBucket, t: n.cluster.t, client: n.client()}
}

func (n *Node) client() *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: aws.String("http://" + n.address), UsePathStyle: true, Region: region,
		Credentials:                credentials.NewStaticCredentialsProvider(n.cluster.accessKey, n.cluster.secretKey, ""),
		HTTPClient:                 &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
		Retryer:                    aws.NopRetryer{},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenRequired,
	})
}

// Start starts a stopped node, and does not wait until it is ready.
func (n *Node) Start() {
	t := n.cluster.t
	t.Helper()
	n.mu.Lock()
	defer n.mu.Unlock()
	log, err := os.OpenFile(filepath.Join(n.dir, "log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	check(t, err)
	defer log.Close()
	cmd := n.cluster.command(n)
	cmd.Stdout, cmd.Stderr = log, log
	n.exited, err = startTied(cmd)
	check(t, err)
	n.process = cmd.Process
	check(t, n.open())
}

// Kill ends the node with SIGKILL, and waits for it.
func (n *Node) Kill() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.process != nil {
		_ = n.process.Kill() // fails only if it has exited
		<-n.exited
		n.process = nil
		n.close()
	}
}

// Signal sends a running node a signal, such as SIGSTOP.
func (n *Node) Signal(sig os.Signal) {
	n.mu.Lock()
	defer n.mu.Unlock()
	check(n.cluster.t, n.process.Signal(sig))
}

// Wipe gives a stopped node an empty disk.
func (n *Node) Wipe() {
	for _, pattern := range n.cluster.data {
		names, err := filepath.Glob(filepath.Join(n.dir, pattern))
		check(n.cluster.t, err)
		for _, name := range names {
			check(n.cluster.t, os.RemoveAll(name))
		}
	}
}
