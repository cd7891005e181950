package daemon

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/rs/zerolog"
	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// A mount detaches by running its own command line again, with the volume's id
// in volumeVariable. The daemon's standard error is a pipe to its parent until
// it writes readyMark there.
//
// Until then it also stays in its parent's process group, by which autofs knows
// its automounter. Any other process that touches the mount point waits for the
// mount, and so the daemon would wait for itself.
const (
	volumeVariable = "PORFS_DAEMON_FOR"
	readyMark      = 0

	logMegabytes = 5 // in each file
	logBackups   = 2
)

// An ExitError is the exit code of a daemon that failed to start. Its message
// has been copied to standard error already.
type ExitError int

func (e ExitError) Error() string { return fmt.Sprint("the daemon exited with code ", int(e)) }

// Detach starts the daemon without the hidden environment variables, and returns
// when it is ready or has failed.
func Detach(ctx context.Context, volumeID string, hidden ...string) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	cmd := exec.Command(self)
	cmd.Args = os.Args
	cmd.Env = append(environWithout(hidden), volumeVariable+"="+volumeID)
	// What the caller's shell has left open must not stay open for as long as the mount.
	closeInheritedOnExec()
	pipe, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()

	messages := bufio.NewReader(pipe)
	for {
		if first, _ := messages.Peek(1); len(first) == 1 && first[0] == readyMark {
			return nil
		}
		line, err := messages.ReadBytes('\n')
		_, _ = os.Stderr.Write(line)
		if err != nil {
			break
		}
	}
	_ = cmd.Wait() // ProcessState says how it ended
	if code := cmd.ProcessState.ExitCode(); code > 0 {
		return ExitError(code)
	}
	return fmt.Errorf("the daemon ended before the mount was ready (%v)", cmd.ProcessState)
}

func environWithout(names []string) []string {
	return slices.DeleteFunc(os.Environ(), func(setting string) bool {
		name, _, _ := strings.Cut(setting, "=")
		return slices.Contains(names, name)
	})
}

// DetachedVolume returns the volume's id if Detach started this process, and otherwise "".
func DetachedVolume() string { return os.Getenv(volumeVariable) }

// LogPath returns the log of a detached mount. Each daemon that can run beside
// another has a log of its own.
func LogPath(t session.Target, dir string, readOnly bool) string {
	name := "mount.log"
	if readOnly {
		name = fmt.Sprintf("mount-%.4x.log", sha256.Sum256([]byte(dir)))
	}
	return filepath.Join(t.State.Dir(), "logs", name)
}

// RunDetached is the daemon's side of Detach. It serves a mount until that is
// unmounted or ctx ends, and logs to LogPath.
func RunDetached(ctx context.Context, c Config) error {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // the parent may be killed
	_ = os.Unsetenv(volumeVariable)                         // or it would reach the alert command
	// A signal to the group comes twice, since the parent passes it on as SIGTERM.
	// That must not count as the second signal, which ends the process at once.
	repeated := make(chan os.Signal, 1)
	signal.Notify(repeated, syscall.SIGTERM)

	path := LogPath(c.Target, c.Dir, c.readOnly())
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file := &lumberjack.Logger{Filename: path, MaxSize: logMegabytes, MaxBackups: logBackups}
	defer file.Close()
	zerolog.ErrorHandler = func(error) {} // a full disk is reported where it matters
	warnings := &zerolog.FilteredLevelWriter{Writer: zerolog.LevelWriterAdapter{Writer: ui.Console(os.Stderr)}, Level: zerolog.WarnLevel}
	return run(ctx, c, zerolog.MultiLevelWriter(file, warnings), func(*session.Session) error {
		setCrashLog(path + ".crash")
		defer signal.Stop(repeated)
		return releaseParent()
	})
}

// setCrashLog sends the report of a crash to a file. The mount works without one.
func setCrashLog(path string) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	if size, _ := f.Seek(0, io.SeekEnd); size > logMegabytes<<20 {
		_ = f.Truncate(0)
	}
	_ = debug.SetCrashOutput(f, debug.CrashOptions{})
}

// releaseParent tells the parent that the mount is ready, and leaves its
// process group, its terminal and its working folder.
func releaseParent() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	if _, err := syscall.Setsid(); err != nil {
		return fmt.Errorf("leaving the process group: %w", err)
	}
	if err := os.Chdir("/"); err != nil {
		return err
	}
	if _, err := os.Stderr.Write([]byte{readyMark}); err != nil {
		return err
	}
	return redirectStderr(null)
}
