//go:build clusters

package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

// Proxies for one server stand for the nodes here. clusters_test.go has real ones.
func TestClusterNodesComeAndGoWithoutMovingTheVolume(t *testing.T) {
	t.Parallel()
	eventually(t, time.Minute, "MinIO has started", minio.ReportsQuorum)
	a, b, c := testenv.StartProxy(t, minio), testenv.StartProxy(t, minio), testenv.StartProxy(t, minio)
	m, s := newMachine(t, "AWS_ENDPOINT_URL="), newStore(t, minio)
	at := func(endpoints ...string) string { return s.url + "?endpoint=" + strings.Join(endpoints, ",") }
	m.refuses("named twice", "init", at(a.Endpoint, b.Endpoint), "--also", at(b.Endpoint, c.Endpoint))

	mnt := m.mount(s.url, "--init", "--audit-every", "off", "-o", `endpoint="`+a.Endpoint+","+b.Endpoint+`"`)
	writeRandom(t, mnt.path("file"), 1, 100_000)
	mnt.sync()
	if a.Traffic("PUT", "segments/").Requests == 0 || b.Traffic("PUT", "segments/").Requests == 0 {
		t.Error("one of the nodes got no piece")
	}
	m.verdict("healthy", "audit", "run")
	m.refuses("already one of", "store", "move", at(a.Endpoint), at(b.Endpoint, c.Endpoint))
	m.refuses("must be empty", "store", "move", at(a.Endpoint), at(c.Endpoint))
	mnt.umount()

	m.verdict("healthy", "audit", "status", at(c.Endpoint, b.Endpoint))
	a.Reset()
	c.Reset()
	m.verdict("healthy", "audit", "run")
	if a.Traffic("", "").Requests > 0 || c.Traffic("GET", "segments/").Requests == 0 {
		t.Error("the nodes that were named last are not the ones in use")
	}
	m.verdict("unproven", "audit", "status", at(a.Endpoint))
}
