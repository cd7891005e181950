//go:build clusters

package integration

import (
	"fmt"
	"net/http"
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

	for _, o := range s.List(storePrefix) {
		s.Delete(o.Key)
	}
	m.refuses("rollback refused", "mount", "--init", at(a.Endpoint, b.Endpoint, c.Endpoint), "mnt")
}

func TestClusterWithANodeDownExtendsAllLocksThatItCan(t *testing.T) {
	t.Parallel()
	eventually(t, time.Minute, "MinIO has started", minio.ReportsQuorum)
	a, b, c := testenv.StartProxy(t, minio), testenv.StartProxy(t, minio), testenv.StartProxy(t, minio)
	m, bucket := newMachine(t, "AWS_ENDPOINT_URL="+a.Endpoint+","+b.Endpoint+","+c.Endpoint), minio.NewLockingBucket(t)
	mnt := m.mount("s3://"+bucket.Name, "--init", "--audit-every", "off")
	for i := range int64(110) { // more objects than one batch of an extension
		writeRandom(t, mnt.path(fmt.Sprint(i)), i, 300_000)
		mnt.sync()
	}
	mnt.umount()
	m.must("lock", "--for", "1d")
	if !bucket.Destroy(bucket.Versions("segments/")[0], true) {
		t.Fatal("the first piece is still there")
	}
	a.SetHook(testenv.Refuse(http.StatusBadGateway, "", ""))
	m.fails(1, "not known whether", "lock", "--for", "30d")
	for _, o := range bucket.List("segments/") {
		if until := bucket.LockedUntil(o.Key); time.Until(until) < 29*24*time.Hour {
			t.Fatalf("%s is locked until %v", o.Key, until)
		}
	}
	a.SetHook(nil)
	m.must("gc", "--grace", "0")
	if marks := bucket.Versions("mark-"); len(marks) > 0 {
		t.Errorf("%d versions of marks are left", len(marks))
	}
}
