package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

type gcReport struct {
	Moved   int64 `json:"moved_bytes"`
	Freed   int64 `json:"freed_bytes"`
	Deleted int   `json:"deleted_objects"`
	Waiting int64 `json:"waiting_bytes"`
}

func collectGarbage(m *machine, flags ...string) (r gcReport) {
	m.t.Helper()
	if code := m.report(&r, append([]string{"gc"}, flags...)...); code != 0 {
		m.t.Fatalf("gc ended with %d", code)
	}
	return r
}

func keystoreBytes(m *machine) (sum int64) {
	for size := range strings.FieldsSeq(sh(m.t, m.home, `find */keystore -type f -printf '%s\n'`)) {
		n, err := strconv.ParseInt(size, 10, 64)
		check(m.t, err)
		sum += n
	}
	return sum
}

// writeAndThin syncs files of random data, and then deletes nine in ten at random.
func writeAndThin(mnt *mount, files int, size int64) {
	t := mnt.machine.t
	for i := range files {
		writeRandom(t, mnt.path(fmt.Sprint(i)), int64(i), size)
	}
	mnt.sync()
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(files)[files/10:] {
		check(t, os.Remove(mnt.path(fmt.Sprint(i))))
	}
	mnt.sync()
}

func TestGCShrinksStoreAndKeystoreToTheLiveData(t *testing.T) {
	const size = 256 << 10
	files := scale(640, 8192)
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeAndThin(mnt, files, size)
	want, keysBefore := list(t, mnt.dir), keystoreBytes(m)
	objects, before := s.usage()

	foreseen := collectGarbage(m, "--dry-run", "--grace", "0")
	if n, bytes := s.usage(); n != objects || bytes != before {
		t.Fatal("a dry run changed the store")
	}
	done := collectGarbage(m, "--grace", "0")
	if foreseen.Moved != done.Moved || foreseen.Freed > done.Freed || foreseen.Freed < done.Freed*scale[int64](1000, 999)/1000 {
		t.Errorf("the dry run said %+v, and gc %+v", foreseen, done)
	}
	_, after := s.usage()
	live := float64(len(want) * size)
	stored, keys := float64(after)/live, float64(keystoreBytes(m))/float64(keysBefore)
	t.Logf("of %d MiB a tenth is live; the store holds %.3f times that, and the keystore %.3f of what it did", files*size>>20, stored, keys)
	if stored > 1.5 || keys > 0.15 {
		t.Error("want at most 1.5 and 0.15")
	}
	mnt.kill()
	wantTree(t, fromStoreAlone(t, s), want)
}

func TestGCMergesWhatManySyncsLeave(t *testing.T) {
	syncs := scale(60, 1000)
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	for i := range syncs {
		writeRandom(t, mnt.path(fmt.Sprint(i)), int64(i), 2000)
		mnt.sync()
	}
	want := list(t, mnt.dir)
	mnt.umount()
	before, _ := s.usage()
	collectGarbage(m, "--grace", "0")
	after, _ := s.usage()
	t.Logf("%d syncs left %d objects, and gc %d", syncs, before, after)
	if after >= 100 {
		t.Error("want fewer than 100")
	}
	wantTree(t, fromStoreAlone(t, s), want)
}

func TestGCKeepsGarbageForTheGracePeriod(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("dead"), 1, size)
	mnt.sync()
	writeRandom(t, mnt.path("live"), 2, 1000)
	check(t, os.Remove(mnt.path("dead")))
	if r := collectGarbage(m); r.Deleted > 0 || r.Waiting < size || len(s.segmentsOver(size/10)) != 1 {
		t.Fatalf("gc did not wait: %+v", r)
	}
	t.Log(m.must("gc"))
	mnt.umount()

	mnt = m.mount(s.url, "--grace", "2s")
	writeRandom(t, mnt.path("dead"), 3, size)
	mnt.sync()
	check(t, os.Remove(mnt.path("dead")))
	eventually(t, 2*time.Minute, "the mount has collected both files by itself", func() bool { return len(s.segmentsOver(size/10)) == 0 })
	wantRandom(t, fromStoreAlone(t, s)+"/live", 2, 1000)
}

func TestGCSweepsLeftoversAndNothingForeign(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	neighbour := newMachine(t).mount(s.url+"2", "--init")
	writeRandom(t, neighbour.path("file"), 1, 1000)
	neighbour.umount()
	foreign := s.contents()

	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("dead"), 2, 1<<20)
	mnt.sync()
	own := s.segmentsOver(100 << 10)[0]
	leftover := s.Get(own + ".3")
	for key, data := range maps.Clone(foreign) {
		if name, ok := strings.CutPrefix(key, "vol2/segments/"); ok {
			foreign[storePrefix+"segments/"+name] = data
		}
	}
	for _, key := range []string{
		"notes", "vol/notes", "vol/config.7", "vol/heads/notes", "vol/leases/notes", filepath.Dir(own) + "/notes",
		own + ".bak", own + ".03", own + ".10", "vol/heads/0000000000000000-0000000000000001.bak",
	} {
		foreign[key] = "not porfs's"
	}
	for key, data := range foreign {
		s.Put(key, []byte(data))
	}
	check(t, os.Remove(mnt.path("dead")))
	collectGarbage(m, "--grace", "0")
	s.Put(own+".3", leftover) // as an upload that arrives late
	collectGarbage(m, "--grace", "0")
	mnt.umount()

	after := s.contents()
	if _, ok := after[own+".3"]; ok {
		t.Error("the leftover is still there")
	}
	for key, data := range foreign {
		if after[key] != data {
			t.Errorf("%s was touched", key)
		}
	}
}

func TestAuditsNeverMistakeCollectedSegmentsForLost(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--audit-every", "1s")
	m = m.with("PORFS_PASSPHRASE=")
	reader := newMachine(t)
	follower := reader.mount(s.url, "--read-only", "--audit-every", "1s")
	for round := range int64(scale(4, 30)) {
		writeRandom(t, mnt.path("file"), round, 1<<20)
		mnt.sync()
		racers := []*runningCommand{
			m.launch("audit", "run", "--full"), m.launch("repair"), m.launch("snapshot", "create", fmt.Sprint(round)),
			reader.launch("audit", "run", follower.dir),
		}
		sh(t, mnt.dir, `cp file clone; rm file`)
		racers = append(racers, m.launch("gc", "--grace", "0"), m.launch("audit", "run"))
		if round > 0 {
			racers = append(racers, m.launch("snapshot", "delete", fmt.Sprint(round-1)))
		}
		for _, c := range racers {
			// A segment that is newer than an audit leaves the volume unproven.
			<-c.ended
			if c.cmd.ProcessState.ExitCode() != 3 {
				c.endsWith(0)
			}
		}
		wantRandom(t, mnt.path("clone"), round, 1<<20)
	}
	m.must("audit", "run")
	for _, logs := range []string{m.logs(), reader.logs()} {
		if strings.Contains(logs, "lost") || strings.Contains(logs, "degraded") {
			t.Errorf("an auditor saw damage:\n%s", tail(logs, 4000))
		}
	}
}
