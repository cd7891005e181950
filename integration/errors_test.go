package integration

import (
	"maps"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

// contents returns all objects of the bucket.
func (s store) contents() map[string]string {
	all := map[string]string{}
	for _, o := range s.List("") {
		all[o.Key] = string(s.Get(o.Key))
	}
	return all
}

// closedEndpoint returns the address of a port that was this test's a moment ago.
func closedEndpoint(t testing.TB) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	check(t, l.Close())
	return "http://" + l.Addr().String()
}

// refuses wants one line with the given words, soon.
func (m *machine) refuses(words string, args ...string) {
	m.t.Helper()
	began := time.Now()
	r := m.fails(1, words, args...)
	took := time.Since(began)
	m.t.Logf("%s, after %.1f s: %s", args[0], took.Seconds(), r.stderr)
	if r.stdout != "" || strings.Count(r.stderr, "\n") != 1 || !strings.HasPrefix(r.stderr, "porfs: ") || took > 20*time.Second {
		m.t.Fatalf("porfs %q: want one line within seconds, got after %v: %v", args, took, r)
	}
}

func TestMistakesOnANewMachineChangeNothing(t *testing.T) {
	t.Parallel()
	s := newStore(t, minio)
	newMachine(t).must("init", s.url)
	before, silent := s.contents(), testenv.StartProxy(t, minio)
	silent.SetHook(testenv.Stall)

	empty, missing := s.url+"-empty", "s3://no-such-bucket/vol"
	opening := func(url string) [][]string {
		return [][]string{{"mount", url, "mnt"}, {"restore", url, "--to", "out"}, {"sync", url}}
	}
	making := func(url string) [][]string { return [][]string{{"init", url}, {"mount", "--init", url, "mnt"}} }
	tests := map[string]func(*testing.T){}
	for name, c := range map[string]struct {
		env, words string
		commands   [][]string
	}{
		"wrong passphrase":     {"PORFS_PASSPHRASE=wrong", "wrong passphrase", append(opening(s.url), making(s.url)[1])},
		"no passphrase":        {"PORFS_PASSPHRASE=", "PORFS_PASSPHRASE", opening(s.url)},
		"missing bucket":       {"", `no bucket "no-such-bucket"; create it`, append(opening(missing), making(missing)...)},
		"no volume":            {"", "make one with porfs init", opening(empty)},
		"unreachable endpoint": {"AWS_ENDPOINT_URL=" + closedEndpoint(t), "check the endpoint", append(opening(s.url), making(empty)...)},
		"silent endpoint":      {"AWS_ENDPOINT_URL=" + silent.Endpoint, "stopped answering", making(empty)[1:]},
		"wrong secret key":     {"AWS_SECRET_ACCESS_KEY=wrong", "refused the credentials", append(opening(s.url), making(empty)...)},
		"wrong access key":     {"AWS_ACCESS_KEY_ID=wrong", "refused the credentials", append(opening(s.url), making(empty)...)},
		"init over a volume":   {"", "already holds a porfs volume", making(s.url)[:1]},
	} {
		tests[name] = func(t *testing.T) {
			m := newMachine(t, strings.Fields(c.env)...)
			for _, args := range c.commands {
				m.refuses(c.words, args...)
			}
			wantTree(t, m.dir, listing{})
		}
	}
	sideBySide(t, tests)
	if !maps.Equal(before, s.contents()) {
		t.Fatal("the store has changed")
	}
}

func TestMistakesOnAKnownMachineChangeNothing(t *testing.T) {
	t.Parallel()
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeFile(t, mnt.path("file"), []byte("kept"))
	mnt.umount()
	before := s.contents()

	m.with("PORFS_PASSPHRASE=wrong").refuses("wrong passphrase", "mount", s.url, mnt.dir)
	m.with("AWS_SECRET_ACCESS_KEY=wrong").refuses("refused the credentials", "mount", s.url, mnt.dir)
	m.refuses("check the endpoint", "mount", s.url, mnt.dir, "--endpoint", closedEndpoint(t))
	m.refuses("already holds a porfs volume", "init", s.url)
	m.refuses("no snapshot", "mount", s.url, mnt.dir, "--snapshot", "never")
	proxy.SetHook(testenv.Refuse(404, "NoSuchBucket", "The specified bucket does not exist"))
	m.refuses("no bucket", "mount", s.url, mnt.dir)
	proxy.SetHook(testenv.Stall)
	m.refuses("stopped answering", "mount", s.url, mnt.dir)
	proxy.SetHook(testenv.RefuseWrites)
	m.refuses("--read-only", "mount", s.url, mnt.dir)
	m.refuses("permissions", "init", s.url+"-other")
	proxy.SetHook(nil)

	wantNoMount(t, mnt.dir)
	if !maps.Equal(before, s.contents()) {
		t.Fatal("the store has changed")
	}
	wantFile(t, m.mount(s.url).path("file"), []byte("kept"))
}

func TestWithoutDevFuseMountExplainsAndRestoreWorks(t *testing.T) {
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	writeFile(t, mnt.path("file"), []byte("no FUSE needed"))
	mnt.umount()
	before := s.contents()

	m := newMachine(t)
	m.binary = tempDir(t) + "/porfs"
	check(t, os.WriteFile(m.binary+".inner", []byte(`mount -t tmpfs none /dev && exec "`+binary+`" "$@"`), 0o644))
	sh(t, "/", `printf '#!/bin/sh\nexec unshare --mount sh "$0.inner" "$@"\n' >"$1"; chmod +x "$1"`, m.binary)
	m.refuses("/dev/fuse is missing", "mount", s.url, "mnt")
	m.refuses("/dev/fuse is missing", "mount", "--init", s.url+"-new", "mnt")
	wantTree(t, m.dir, listing{})
	if !maps.Equal(before, s.contents()) {
		t.Fatal("the store has changed")
	}
	m.must("restore", s.url, "--to", "out")
	wantFile(t, m.path("out", "file"), []byte("no FUSE needed"))
}
