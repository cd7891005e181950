package integration

import (
	"fmt"
	"testing"

	"github.com/porfs/porfs/integration/testenv"
)

// threeStores is a volume on three servers, each with credentials of its own.
type threeStores struct {
	servers []*testenv.MinIO
	buckets []store
	urls    []string
	env     string
}

func newThreeStores(t *testing.T) (s threeStores) {
	var credentials []byte
	for i := range 3 {
		server := testenv.StartMinIO(t)
		s.servers, s.buckets = append(s.servers, server), append(s.buckets, newStore(t, server))
		s.urls = append(s.urls, fmt.Sprintf("%s?endpoint=%s&profile=p%d", s.buckets[i].url, server.Endpoint, i))
		credentials = fmt.Appendf(credentials, "[p%d]\naws_access_key_id = %s\naws_secret_access_key = %s\n", i, server.AccessKey, server.SecretKey)
	}
	file := tempDir(t) + "/credentials"
	writeFile(t, file, credentials)
	s.env = "AWS_SHARED_CREDENTIALS_FILE=" + file
	return s
}

func TestThreeStores(t *testing.T) {
	t.Parallel()
	s := newThreeStores(t)
	m := newMachine(t, s.env)
	m.must("init", s.urls[0], "--also", s.urls[1], "--also", s.urls[2])
	mnt := m.mount(s.urls[0], "--cache-size", "0")
	writeRandom(t, mnt.path("first"), 9, scale[int64](3<<20, 200<<20))
	mnt.sync()
	if r := m.awaitState("healthy"); r.SpareStores != 1 {
		t.Errorf("%d spare stores", r.SpareStores)
	}

	// Each store dies in turn, so the next death also tests the one that was rebuilt.
	for dead, server := range s.servers {
		server.Kill()
		writeRandom(t, mnt.path(fmt.Sprint("without ", dead)), int64(dead), 1<<20)
		mnt.sync()
		tree := list(t, mnt.dir)
		if r := m.verdict("unproven", "audit", "run", "--path", "first"); !r.Stores[dead].Silent || r.SpareStores != 0 {
			t.Errorf("stores %+v, %d spare", r.Stores, r.SpareStores)
		}
		fresh := newMachine(t, s.env)
		recovered := fresh.mount(s.urls[(dead+1)%3], "--read-only")
		wantTree(t, recovered.dir, tree)
		recovered.umount()

		switch dead {
		case 0: // it comes back as it was, and is filled in unasked
			server.Start(t)
			m.awaitState("healthy")
		case 1: // its place is taken by a bucket elsewhere
			server.Wipe(t)
			s.urls[1] = newStore(t, minio).url + "?endpoint=" + minio.Endpoint
			m.verdict("healthy", "store", "replace", mnt.dir, "1", s.urls[1])
			m.wantText(m.must("store", "list"), minio.Endpoint, "can still be lost: 1")
		case 2: // it is set up again at the same address, with nothing mounted
			mnt.umount()
			server.Wipe(t)
			s.buckets[2].Create()
			m.verdict("healthy", "store", "replace", s.urls[2], s.urls[2])
		}
		if r := m.verdict("healthy", "audit", "run", "--full", "--no-repair"); r.SpareStores != 1 {
			t.Errorf("%d spare stores", r.SpareStores)
		}
	}
	wantRandom(t, m.mount(s.urls[2]).path("first"), 9, scale[int64](3<<20, 200<<20))
}
