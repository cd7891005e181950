package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// pseudoTerminal returns the end that shows what a program writes to the other.
func pseudoTerminal(t *testing.T) (screen, terminal *os.File) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	check(t, err)
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	return screen, terminal
}

// foregroundLog mounts and unmounts, and returns what the daemon wrote to w, read from r.
func foregroundLog(m *machine, r, w *os.File) string {
	defer r.Close()
	cmd := m.command(m.t.Context(), "mount", "--foreground", "store", "mnt")
	cmd.Stderr = w
	check(m.t, cmd.Start())
	check(m.t, w.Close())
	eventually(m.t, commandTimeout, "it is mounted", func() bool { return m.run("audit", "status", "mnt").code != 1 })
	m.adopt(m.path("mnt")).signal(syscall.SIGTERM)
	log, _ := io.ReadAll(r) // a terminal ends with EIO
	check(m.t, cmd.Wait())
	return string(log)
}

func wantJSONLog(t *testing.T, log string) {
	t.Helper()
	for line := range strings.Lines(log) {
		var entry struct{ Level, Time, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Time == "" {
			t.Errorf("%q is no log entry: %v", line, err)
		}
	}
	if !strings.Contains(log, `"message":"mounted"`) || strings.Contains(log, passphrase) || strings.Contains(log, minio.SecretKey) {
		t.Errorf("want the mount in the log, and no secret:\n%s", log)
	}
}

func TestLogIsJSONExceptOnATerminal(t *testing.T) {
	m := newMachine(t, "NO_COLOR=1", "PORFS_PASSPHRASE=")
	m.must("init", "store")
	r, w, err := os.Pipe()
	check(t, err)
	wantJSONLog(t, foregroundLog(m, r, w))

	check(t, os.RemoveAll(filepath.Join(m.home, "run"))) // or mnt would still lead to the volume
	screen, terminal := pseudoTerminal(t)
	if log := foregroundLog(m, screen, terminal); !regexp.MustCompile(`(?m)^\d\d:\d\d:\d\d INF mounted .*dir=`).MatchString(log) || strings.Contains(log, `{"`) {
		t.Errorf("the terminal shows:\n%s", log)
	}
}

func TestDaemonsLogIsNamedAndBounded(t *testing.T) {
	const limit, files = 5 << 20, 3
	m, s := newMachine(t), newStore(t, minio)
	named := regexp.MustCompile(`The log is (.*)\.\n`).FindStringSubmatch(m.must("mount", "--init", "--verbose", s.url, "mnt"))
	m.adopt(m.path("mnt")).umount()
	if named == nil {
		t.Fatal("mount does not name its log")
	}
	log, err := os.ReadFile(named[1])
	check(t, err)
	wantJSONLog(t, string(log))

	var mnt *mount
	for range files + 1 {
		if mnt != nil {
			mnt.umount()
		}
		writeFile(t, named[1], bytes.Repeat([]byte("\n"), limit))
		mnt = m.with("PORFS_PASSPHRASE=").mount(s.url)
	}
	eventually(t, time.Minute, "old logs are deleted", func() bool {
		logs, _ := filepath.Glob(filepath.Join(filepath.Dir(named[1]), "*.log"))
		return len(logs) == files
	})
	if log, err = os.ReadFile(named[1]); err != nil || len(log) >= limit {
		t.Errorf("the log has %d bytes, %v", len(log), err)
	}
}
