//go:build clusters

package integration

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

var listedObject = regexp.MustCompile(`<Contents><Key>(.*?)</Key>.*?</Contents>`)

// hiding plays a node that denies having some objects, and has health answer for it.
func hiding(hidden func(key string) bool, health http.HandlerFunc) testenv.Hook {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		_, key, _ := strings.Cut(r.URL.Path[1:], "/")
		switch {
		case r.URL.Path == "/minio/health/cluster":
			health(w, r)
		case r.URL.Query().Has("list-type"):
			answer := httptest.NewRecorder()
			next.ServeHTTP(answer, r)
			w.WriteHeader(answer.Code)
			_, _ = w.Write(listedObject.ReplaceAllFunc(answer.Body.Bytes(), func(entry []byte) []byte {
				if hidden(string(listedObject.FindSubmatch(entry)[1])) {
					return nil
				}
				return entry
			}))
		case r.Method == http.MethodGet && hidden(key):
			testenv.Refuse(http.StatusNotFound, "NoSuchKey", "")(w, r, next)
		default:
			next.ServeHTTP(w, r)
		}
	}
}

func healing(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Minio-Healing-Drives", "1") }

// behindProxies returns a machine that takes three proxies for the nodes of a cluster.
func behindProxies(t *testing.T) (m *machine, proxies []*testenv.Proxy) {
	eventually(t, time.Minute, "MinIO has started", minio.ReportsQuorum)
	var endpoints []string
	for range 3 {
		p := testenv.StartProxy(t, minio)
		proxies, endpoints = append(proxies, p), append(endpoints, p.Endpoint)
	}
	return newMachine(t, "AWS_ENDPOINT_URL="+strings.Join(endpoints, ",")), proxies
}

func TestClusterThatHealsStillTakesWrites(t *testing.T) {
	m, proxies := behindProxies(t)
	s := newStore(t, minio)
	m.must("init", s.url)
	for _, p := range proxies {
		p.SetHook(hiding(func(string) bool { return false }, healing))
	}
	mnt := m.mount(s.url)
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.sync()
	m.verdict("unproven", "audit", "run")
	for _, p := range proxies {
		p.SetHook(nil)
	}
	eventually(t, clusterWait, "the volume is healthy by itself", func() bool { return m.run("audit", "status").code == 0 })
	mnt.umount()
	wantRandom(t, restored(t, s.url)+"/file", 1, 1<<20)
}

// MinIO keeps a dead node's lock on a piece for up to two minutes, which a real kill meets only now and then.
func TestClusterKeepsAPieceLocked(t *testing.T) {
	t.Parallel()
	m, proxies := behindProxies(t)
	mnt := m.mount(newStore(t, minio).url, "--init")
	until := time.Now().Add(2 * time.Minute)
	for _, p := range proxies {
		p.SetHook(testenv.Only("PUT", "segments/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if strings.HasSuffix(r.URL.Path, ".0") && time.Now().Before(until) {
				testenv.Refuse(http.StatusServiceUnavailable, "SlowDownWrite", "")(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		}))
	}
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.sync()
	m.verdict("healthy", "audit", "run")
	mnt.umount()
}

// Real clusters give their wrong answers for seconds only. Here proxies keep giving them.
func TestClusterHidesTheLatestWrites(t *testing.T) {
	for name, c := range map[string]struct {
		health   http.HandlerFunc
		nodeDown bool
		state    string
	}{
		"without a quorum": {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }, false, "unproven"},
		"while healing":    {healing, true, "unproven"},
		"with no sign":     {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) }, true, "degraded"}, // since the newest head seems to be gone
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, proxies := behindProxies(t)
			for _, p := range proxies {
				if c.state == "degraded" { // as Garage, which has never made a report
					p.SetHook(hiding(func(string) bool { return false }, c.health))
				}
			}
			s := newStore(t, minio)
			mnt := m.mount(s.url, "--init", "--on-alert", "cat >> "+m.path("alerts"))
			writeRandom(t, mnt.path("old"), 1, 1<<20)
			mnt.sync()
			old := s.contents()
			writeRandom(t, mnt.path("new"), 2, 1<<20)
			mnt.sync()
			m.verdict("healthy", "audit", "run")
			all := s.contents()

			for _, p := range proxies {
				p.SetHook(hiding(func(key string) bool {
					return all[key] != "" && old[key] == ""
				}, c.health))
			}
			if c.nodeDown {
				proxies[0].SetHook(testenv.Refuse(http.StatusBadGateway, "", ""))
			}
			var r auditReport
			if m.report(&r, "audit", "run", "--full"); r.State != c.state {
				t.Errorf("the audit found %+v", r)
			}
			for _, args := range [][]string{{"gc", "--grace", "0"}, {"repair"}} {
				if r := m.run(args...); r.code == 0 || r.code == stateCodes["lost"] {
					t.Errorf("porfs %q: %v", args, r)
				}
			}
			now := s.contents()
			for key := range all {
				if _, ok := now[key]; !ok {
					t.Errorf("%s was deleted", key)
				}
			}

			for _, p := range proxies {
				p.SetHook(nil)
			}
			eventually(t, clusterWait, "the volume is healthy by itself", func() bool { return m.run("audit", "status").code == 0 })
			mnt.umount()
			if states := m.alertedStates(); slices.Contains(states, "lost") {
				t.Errorf("the alerts were %q", states)
			}
			wantRandom(t, restored(t, s.url)+"/new", 2, 1<<20)
		})
	}
}
