//go:build sharing

package integration

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// shortGrace spares a test the 90 seconds in which NFSv4 clients may reclaim what they had open.
const shortGrace = `echo 'NFSv4 { Lease_Lifetime = 4; Grace_Period = 4; }' >>/etc/ganesha/ganesha.conf`

// A writer repeats each step until it is acknowledged.
type writer struct {
	step     func(n int) error
	done     atomic.Int64
	failures []error
}

func (w *writer) run(stop *atomic.Bool) {
	for !stop.Load() {
		if err := w.step(int(w.done.Load())); err == nil {
			w.done.Add(1)
		} else {
			w.failures = append(w.failures, err)
			time.Sleep(50 * time.Millisecond)
		}
	}
}

func TestSharingWhilePorfsRestarts(t *testing.T) {
	for _, how := range []string{"restart", "crash"} {
		t.Run(how, func(t *testing.T) { testRestartUnderClients(t, how) })
	}
}

// Two NFS clients take turns in one file, which they open once. Two SMB clients make files.
func testRestartUnderClients(t *testing.T, how string) {
	const fileSize = 256 << 10
	s := newSite(t, "", "")
	s.do(`install -m 666 /dev/null ` + shared + `/both`)
	record := func(id, n int) string { return fmt.Sprintf("<%d:%012d>", id, n) }
	offset := func(id, n int) int { return (2*n + id) * len(record(0, 0)) }
	seed := func(id, n int) int64 { return int64(2*n + id) }
	var nfs, smb [2]*writer
	for id := range 2 {
		c := s.nfs(nfs3)
		c.do("open /both")
		nfs[id] = &writer{step: func(n int) error { return errorOf(c.try(fmt.Sprint("write ", offset(id, n), " ", record(id, n)))) }}
		smb[id] = &writer{step: func(n int) error {
			source := s.path(fmt.Sprint("source", id))
			if err := os.WriteFile(source, randomBytes(seed(id, n), fileSize), 0o644); err != nil {
				return err
			}
			return errorOf(s.try(`smbclient //127.0.0.1/photos -c "put $1 $2"`, source, fmt.Sprint(id, "-", n)))
		}}
	}

	var stop atomic.Bool
	var running sync.WaitGroup
	writers := append(nfs[:], smb[:]...)
	for _, w := range writers {
		running.Go(func() { w.run(&stop) })
	}
	defer stop.Store(true)
	allGoOn := func() {
		t.Helper()
		for _, w := range writers {
			from := w.done.Load()
			eventually(t, time.Minute, "each client writes", func() bool { return w.done.Load() > from+3 })
		}
	}
	allGoOn()
	const daemons = `systemctl --user show -P MainPID porfs@photos smbd nfs-ganesha`
	before := strings.Fields(s.do(daemons))
	if how == "crash" {
		s.crash()
	} else {
		s.systemctl("restart porfs@photos")
	}
	eventually(t, time.Minute, "all three have started again", func() bool {
		now := strings.Fields(s.do(daemons))
		return !slices.ContainsFunc(now, func(pid string) bool { return pid == "0" || slices.Contains(before, pid) })
	})
	allGoOn()
	stop.Store(true)
	running.Wait()

	s.systemctl("stop porfs@photos")
	s.do(`if mountpoint -q $1 || systemctl --user is-active smbd nfs-ganesha; then exit 1; fi; test -z "$(ls -A $1)"`, shared)
	other := newMachine(t)
	other.must("restore", s.store, "--to", other.path("restored"))
	both, err := os.ReadFile(other.path("restored", "both"))
	check(t, err)
	for id := range 2 {
		t.Logf("NFS: %d writes, failures %v; SMB: %d files, %d failures", nfs[id].done.Load(), nfs[id].failures, smb[id].done.Load(), len(smb[id].failures))
		if how == "restart" && len(nfs[id].failures) > 0 {
			t.Error("an NFS client has noticed an orderly restart")
		}
		for n := range int(nfs[id].done.Load()) {
			if !bytes.HasPrefix(both[min(len(both), offset(id, n)):], []byte(record(id, n))) {
				t.Fatalf("%s was acknowledged, and is lost", record(id, n))
			}
		}
		for n := range int(smb[id].done.Load()) {
			wantRandom(t, other.path("restored", fmt.Sprint(id, "-", n)), seed(id, n), fileSize)
		}
	}
}

func TestSharingMovesToAnotherMachine(t *testing.T) {
	s := newSite(t, "--flush-every 1h", "")
	s.do(`cd $1; umask 0; mkdir folder; echo old >folder/kept; porfs snapshot create $1 s; echo new >folder/kept
		echo gone >gone; porfs sync $1; echo lost >lost`, shared)
	type held struct{ v3, v4 *client }
	files := map[string]held{}
	for _, name := range []string{"folder/kept", ".snapshots/s/folder/kept", "gone", "lost"} {
		files[name] = held{s.nfs(nfs3), s.nfs(nfs4)}
		files[name].v3.do("open /" + name)
		files[name].v4.do("open /" + name)
	}
	kept := files["folder/kept"].v4
	id, verifier := kept.do("id4"), kept.do("commit4")
	const numbers = `stat -c '%d %i' "$1"`
	first := strings.Fields(s.do(numbers, shared+"/lost"))

	// A second mount of the dead filesystem keeps its device number taken.
	s.do(`mkdir /mnt/dead; mount --bind $1 /mnt/dead`, shared)
	s.crash()
	s.systemctl("stop porfs@photos smbd nfs-ganesha")
	s.startAsAnotherMachine("--takeover")
	s.do(`cd $1; umask 0; test ! -e lost; echo another >another; rm gone`, shared)
	if second := strings.Fields(s.do(numbers, shared+"/another")); second[0] == first[0] || second[1] != first[1] {
		t.Fatalf("this needs another device and the same inode, but %v became %v", first, second)
	}

	for name, want := range map[string]string{"folder/kept": "new", ".snapshots/s/folder/kept": "old"} {
		files[name].v3.want("read 0 3", want)
		files[name].v4.want("read4 0 3", want)
	}
	for _, name := range []string{"gone", "lost"} {
		files[name].v4.fails("read4 0 3", "NFS4ERR_STALE")
		if _, err := files[name].v3.try("write 0 spoilt"); err == nil {
			t.Errorf("%s can still be written", name)
		}
	}
	wantFile(t, s.file("another"), []byte("another\n"))
	kept.want("id4", id)
	if kept.do("commit4") == verifier {
		t.Error("the verifier is the same, so clients would not repeat the writes that they have not committed")
	}
}

func TestSharingAfterACrashHasClientsRepeatTheirWrites(t *testing.T) {
	s := newSite(t, "", shortGrace)
	s.do(`install -m 666 /dev/null $1/file`, shared)
	c := s.nfs(nfs4)
	verifier := c.do("open /file", "commit4")
	c.do("write 0 unstable")
	smb := s.smb()
	smb.do("open other")
	s.crash()
	s.until("the servers have stopped", `test "$(systemctl --user show -P MainPID smbd nfs-ganesha | xargs)" = '0 0'`)
	eventually(t, time.Minute, "the grace period is over", func() bool { return errorOf(c.try("read4 0 8")) == nil })
	c.want("read4 0 8", "unstable")
	if c.do("commit4") == verifier {
		t.Error("the verifier is the same")
	}
	if _, err := smb.try("write 0 late"); err == nil {
		t.Error("an SMB connection has outlived its server")
	}
}

// This is why the servers restart with porfs.
func TestSharingCannotOutliveTheMount(t *testing.T) {
	s := newSite(t, "", `rm /etc/systemd/sharing/*.service.d/porfs.conf; sed -i 's/^RestartSec=.*/RestartSec=0/' /etc/systemd/sharing/porfs@.service
		printf '[Unit]\nAfter=porfs@photos.service\n' | tee /etc/systemd/sharing/{smbd,nfs-ganesha}.service.d/after.conf`)
	s.do(`install -m 666 /dev/null $1/file`, shared)
	c := s.nfs(nfs4)
	c.do("open /file", "stable4 0 old")
	s.crash()
	s.until("the volume is back", `test "$(systemctl --user show -P NRestarts porfs@photos)" = 1; systemctl --user is-active porfs@photos`)
	wantFile(t, s.file("file"), []byte("old"))
	c.fails("stable4 0 late", "NFS4ERR_SERVERFAULT")

	s.systemctl("stop nfs-ganesha")
	s.do(`porfs umount $1`, shared)
	s.smbclient("photos", "mkdir beneath", "NT_STATUS_ACCESS_DENIED", "tree connect failed")
}

func TestSharingStopsInOrder(t *testing.T) {
	s := newSite(t, "--flush-every 1h", "")
	nfs, smb := s.nfs(nfs4), s.smb()
	nfs.do("create /nfs", "write 0 open")
	smb.do("open smb", "write 0 open")
	if out, err := s.try(`porfs umount $1`, shared); err == nil || !strings.Contains(out, "busy") {
		t.Fatalf("porfs umount: %v, %s", err, out)
	}
	nfs.do("write 4 ed")
	smb.do("write 4 ed")

	s.systemctl("stop porfs@photos")
	s.do(`test "$(systemctl --user show -P Result porfs@photos)" = success; if grep "by force" systemd.log; then exit 1; fi`)
	other := newMachine(t)
	other.must("restore", s.store, "--to", other.path("restored"))
	wantFile(t, other.path("restored", "nfs"), []byte("opened"))
	wantFile(t, other.path("restored", "smb"), []byte("opened"))

	// Nor do the servers start without the volume.
	s.do(`mv store away; if systemctl --user start smbd nfs-ganesha || systemctl --user is-active smbd nfs-ganesha; then exit 1; fi`)
}

// inStore returns what another machine would find now, as "name=content" in order.
func (s *site) inStore(other *machine) string {
	s.t.Helper()
	dir := tempDir(s.t)
	other.must("restore", s.store, "--to", dir)
	return strings.TrimSpace(sh(s.t, dir, `shopt -s nullglob; for f in *; do printf '%s=%s ' "$f" "$([[ -d $f ]] || cat "$f")"; done`))
}

func TestSharingPassesFlushesOn(t *testing.T) {
	type step struct {
		client          int
		command, stored string
	}
	const v3, v4, smb, smbclient = 0, 1, 2, 3
	for flags, steps := range map[string][]step{
		"--fsync remote": {
			{v3, "create /a", ""}, {v3, "write 0 1", ""}, {v3, "commit", "a=1"},
			{v4, "open /a", "a=1"}, {v4, "write 0 2", "a=1"}, {v4, "commit", "a=2"}, {v4, "stable4 0 3", "a=3"},
			{smb, "open a", "a=3"}, {smb, "write 0 4", "a=3"}, {smb, "flush", "a=4"}, {smb, "write 0 5", "a=4"}, {smb, "close", "a=4"},
			{v3, "rename /a /b", "a=4"}, {v3, "mkdir /c", "a=4"}, {v3, "unlink /b", "a=4"}, {smbclient, "mkdir d", "a=4"},
		},
		"--fsync remote -o dirsync": {
			{v3, "create /a", "a="}, {v4, "rename /a /b", "b="}, {v4, "mkdir /c", "b= c="}, {v3, "unlink /b", "c="},
			{smb, "open d", "c= d="}, {smb, "close", "c= d="}, {smbclient, "rename d e", "c= e="}, {smbclient, "del e", "c="},
		},
	} {
		t.Run(flags, func(t *testing.T) {
			s, other := newSite(t, "--flush-every 1h "+flags, ""), newMachine(t)
			clients := []*client{s.nfs(nfs3), s.nfs(nfs4), s.smb()}
			for _, step := range steps {
				if step.client == smbclient {
					s.smbclient("photos", step.command)
				} else {
					clients[step.client].do(step.command)
				}
				if got := s.inStore(other); got != step.stored {
					t.Fatalf("after %+v the store has %q", step, got)
				}
			}
		})
	}
}
