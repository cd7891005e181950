package integration

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

// hang makes a store leave requests unanswered until resume is called.
func hang(t *testing.T, proxy *testenv.Proxy) (resume func()) {
	resumed := make(chan struct{})
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		select {
		case <-resumed:
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		case <-t.Context().Done():
		}
	})
	return func() { close(resumed) }
}

// A waiter is a script at work in a mount whose store hangs.
type waiter struct {
	t      *testing.T
	script string
	cmd    *exec.Cmd
	ended  chan error
}

func startWaiter(t *testing.T, mnt *mount, script string) *waiter {
	t.Helper()
	w := &waiter{t: t, script: script, cmd: exec.Command("bash", "-ec", `ulimit -c 0; cd "$0"; `+script, mnt.dir)}
	check(t, w.cmd.Start())
	w.ended = meanwhile(w.cmd.Wait)
	t.Cleanup(func() { _ = w.cmd.Process.Kill() }) // it may have ended
	return w
}

// inFilesystem matches the functions of the kernel in which a call waits for FUSE.
var inFilesystem = regexp.MustCompile(`fuse|folio|page|request_wait`)

// stuck waits until a thread of the script stays asleep in the filesystem.
func (w *waiter) stuck() *waiter {
	w.t.Helper()
	var last string
	eventually(w.t, time.Minute, w.script+" waits", func() bool {
		time.Sleep(100 * time.Millisecond)
		if len(w.ended) > 0 {
			w.t.Fatalf("%s did not wait: %v", w.script, <-w.ended)
		}
		before := last
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", w.cmd.Process.Pid))
		for _, thread := range threads {
			if place, _ := os.ReadFile(thread + "/wchan"); inFilesystem.Match(place) {
				status, _ := os.ReadFile(thread + "/status")
				_, last, _ = strings.Cut(string(status), "voluntary_ctxt_switches")
				return last == before
			}
		}
		return false
	})
	return w
}

func (w *waiter) signal(signals ...syscall.Signal) *waiter {
	w.t.Helper()
	for _, signal := range signals {
		check(w.t, w.cmd.Process.Signal(signal))
	}
	return w
}

// endsWith wants an end, as os.ProcessState words it, before a read would time out.
func (w *waiter) endsWith(want string) {
	w.t.Helper()
	eventually(w.t, 15*time.Second, w.script+" ends", func() bool { return len(w.ended) > 0 })
	wantSame(w.t, "the end of "+w.script, w.cmd.ProcessState.String(), want)
}

func (w *waiter) succeeds() {
	w.t.Helper()
	w.endsWith("exit status 0")
}

func (w *waiter) diesOf(signal syscall.Signal) {
	w.t.Helper()
	w.signal(signal).endsWith("signal: " + signal.String())
}

// handled are signals that must not break a call, in a script that traps SIGALRM.
var handled = []syscall.Signal{syscall.SIGALRM, syscall.SIGURG, syscall.SIGCHLD, syscall.SIGSTOP, syscall.SIGCONT}

func TestProgramsThatWaitForTheStoreCanBeKilled(t *testing.T) {
	t.Parallel()
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.umount()
	mnt = m.mount(s.url, "--fsync", "remote", "--cache-size", "0", "-o", "dirsync")
	resume := hang(t, proxy)

	const direct = `exec dd if=file of=/dev/null iflag=direct bs=64k`
	startWaiter(t, mnt, `exec cat file`).stuck().diesOf(syscall.SIGTERM)
	startWaiter(t, mnt, direct).stuck().diesOf(syscall.SIGKILL)
	startWaiter(t, mnt, direct).stuck().diesOf(syscall.SIGQUIT)
	startWaiter(t, mnt, direct).stuck().signal(syscall.SIGUSR1).stuck().diesOf(syscall.SIGTERM) // dd handles the first
	startWaiter(t, mnt, `exec mkdir made`).stuck().diesOf(syscall.SIGTERM)
	startWaiter(t, mnt, `exec sync made`).stuck().diesOf(syscall.SIGTERM)
	survivor := startWaiter(t, mnt, `exec sync file`).stuck().signal(handled[1:]...).stuck()
	resume()
	survivor.succeeds()
	wantRandom(t, mnt.path("file"), 1, 1<<20)
	if logs := m.logs(); strings.Contains(logs, "a file operation failed") {
		t.Errorf("a kill is logged as a failure:\n%s", logs)
	}
}

// This test runs alone, since the daemons of others would see its threads held up.
func TestWriterThatWaitsForRoomHoldsUpNobody(t *testing.T) {
	const size = 10 << 20
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--spool-size", "1MiB")
	writeRandom(t, m.path("source"), 1, size)
	resume := hang(t, proxy)
	writer := startWaiter(t, mnt, `mkdir d; exec dd if=../source of=d/big bs=256k`).stuck()
	for _, script := range []string{`mv d/big d/other`, `mv d/other big`, `ln big link`, `chmod 600 big`, `rm link`} {
		startWaiter(t, mnt, script).succeeds()
	}
	startWaiter(t, mnt, `exec dd if=../source of=big conv=notrunc`).stuck().diesOf(syscall.SIGTERM)
	startWaiter(t, mnt, `exec cp big copy`).stuck().diesOf(syscall.SIGTERM)
	// A call goes through for each that was held up, and now and then a second.
	writer.stuck()
	if got := lstatOf(t, mnt.path("big")).Size; got > size*3/4 {
		t.Errorf("%d bytes went into a spool of 1 MiB", got)
	}

	long := startWaiter(t, mnt, `exec dd if=/dev/zero of=long bs=5M count=1`).stuck()
	startWaiter(t, mnt, `rm long`).succeeds()
	long.succeeds()
	startWaiter(t, mnt, `truncate -s 64k mapped
		exec fio --thread --name=mapped --filename=mapped --ioengine=mmap --rw=write --size=64k --end_fsync=1 --buffer_pattern=0x6d`).stuck().diesOf(syscall.SIGKILL)

	const trapping = `trap : ALRM; printf kept >`
	startWaiter(t, mnt, trapping+`killed`).stuck().signal(handled...).stuck().diesOf(syscall.SIGTERM)
	survivor := startWaiter(t, mnt, trapping+`signalled`).stuck().signal(handled...).stuck()
	resume()
	survivor.succeeds()
	writer.succeeds()
	wantFile(t, mnt.path("signalled"), []byte("kept"))
	wantRandom(t, mnt.path("big"), 1, size)
	// The kernel would go on showing pages that it had failed to write.
	mnt.umount()
	wantFile(t, m.mount(s.url).path("mapped"), bytes.Repeat([]byte("m"), 64<<10))
}
