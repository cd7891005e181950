package integration

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

func TestSecondWriterIsRefusedWithTheHolderNamed(t *testing.T) {
	for name, hook := range map[string]func(*testenv.Proxy) testenv.Hook{
		"with conditional PUT":    func(*testenv.Proxy) testenv.Hook { return nil },
		"without conditional PUT": func(p *testenv.Proxy) testenv.Hook { return p.Ignore("If-None-Match") },
	} {
		t.Run(name, func(t *testing.T) {
			first, proxy := behindProxy(t)
			proxy.SetHook(hook(proxy))
			s := newStore(t, minio)
			mnt := first.mount(s.url, "--init")
			env := append(proxy.Env(), "PORFS_PASSPHRASE="+first.must("key", "recovery"))
			second := newMachine(t, env...)
			second.refuses(first.home, "mount", s.url, "mnt")
			second.refuses(first.home, "gc", s.url)
			wantNoMount(t, second.path("mnt"))
			mnt.umount()

			machines := []*machine{second, newMachine(t, env...), newMachine(t, env...)}
			var rivals []*runningCommand
			for _, m := range machines {
				rivals = append(rivals, m.launch("mount", s.url, "mnt"))
			}
			winners := 0
			for i, c := range rivals {
				<-c.ended
				if c.cmd.ProcessState.Success() {
					machines[i].adopt(machines[i].path("mnt"))
					winners++
				} else {
					c.says("in use for writing")
				}
			}
			if winners != 1 {
				t.Fatalf("%d of three machines got the lease", winners)
			}
		})
	}
}

func TestLeaseOfADeadMachineRunsOutAndALiveOneDoesNot(t *testing.T) {
	t.Parallel()
	dead, live := newStore(t, minio), newStore(t, minio)
	newMachine(t).mount(live.url, "--init")
	mnt := newMachine(t).mount(dead.url, "--init")
	writeFile(t, mnt.path("file"), []byte("synced"))
	mnt.sync()
	mnt.kill()

	heir, began := newMachine(t), time.Now()
	heir.refuses("--takeover", "sync", dead.url)
	eventually(t, 2*time.Minute, "the lease runs out", func() bool { return heir.run("sync", dead.url).code == 0 })
	t.Log("the lease ran out after", time.Since(began))
	wantFile(t, heir.mount(dead.url).path("file"), []byte("synced"))
	heir.refuses("in use for writing", "sync", live.url)
}

func TestReplacedWriterStopsAndKeepsItsSpool(t *testing.T) {
	first, second, s := newMachine(t), newMachine(t), newStore(t, minio)
	old := first.mount(s.url, "--init")
	writeFile(t, old.path("synced"), []byte("by the first"))
	old.sync()
	check(t, writeAndFsync(old.path("unsynced"), randomBytes(1, 1<<20)))

	current := second.mount(s.url, "--takeover")
	writeFile(t, current.path("later"), []byte("by the second"))
	current.sync()
	want := list(t, current.dir)
	if _, ok := want["/synced"]; !ok || len(want) != 2 {
		t.Fatalf("the second writer has %v", want)
	}

	t.Log(first.fails(1, second.home, "sync"))
	if err := os.WriteFile(old.path("more"), nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Errorf("writing after the takeover: %v", err)
	}
	wantRandom(t, old.path("unsynced"), 1, 1<<20)
	t.Log(first.fails(1, "restore --unsynced", "umount", old.dir))
	first.must("restore", s.url, "--unsynced", "--to", "at-once")
	wantRandom(t, first.path("at-once/unsynced"), 1, 1<<20)
	first.must("restore", s.url, "--to", "current")
	wantTree(t, first.path("current"), want)
	current.umount()
	wantTree(t, fromStoreAlone(t, s), want)

	t.Log(first.fails(0, "restore --unsynced", "mount", s.url, old.dir))
	back := first.adopt(old.dir)
	wantTree(t, back.dir, want)
	back.umount()
	first.must("restore", s.url, "unsynced", "--unsynced", "--to", "later")
	wantRandom(t, first.path("later/unsynced"), 1, 1<<20)
	second.refuses("no changes", "restore", s.url, "--unsynced", "--to", "none")
}

func TestMachineThatIsBehindCatchesUp(t *testing.T) {
	s, machines := newStore(t, minio), []*machine{newMachine(t), newMachine(t)}
	machines[0].must("init", s.url)
	want := listing{}
	for i, script := range []string{
		`mkdir a; seq 100000 >a/numbers; echo one >log`,
		`mv a b; echo two >>log; truncate -s 1000 b/numbers`,
		`rm -r b; echo three >>log; ln log twin`,
		`echo four >>twin`,
		`:`,
	} {
		m := machines[i%2]
		mnt := m.mount(s.url)
		wantTree(t, mnt.dir, want)
		sh(t, mnt.dir, script)
		want = list(t, mnt.dir)
		if i == 2 { // takes away the head that the other machine knows
			collectGarbage(m, "--grace", "0")
		}
		mnt.umount()
	}
}

// An audit reads the heads, and so can learn of a takeover before the lease does.
func TestReplacedWriterNamesItsSuccessorWhenAnAuditNoticesFirst(t *testing.T) {
	t.Parallel()
	first, second, s := newMachine(t), newMachine(t), newStore(t, minio)
	old := first.mount(s.url, "--init")
	old.sync()
	check(t, writeAndFsync(old.path("unsynced"), []byte("by the first")))
	current := second.mount(s.url, "--takeover")
	writeFile(t, current.path("later"), []byte("by the second"))
	current.sync()

	first.run("audit", "run")
	first.fails(1, second.home, "sync")
}
