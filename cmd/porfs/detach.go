package main

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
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
	"golang.org/x/sys/unix"
	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// A mount detaches by running its own command line again, with the volume's id
// in daemonVariable. The daemon's standard error is a pipe to the first
// process until it writes readyMark there.
const (
	daemonVariable = "PORFS_DAEMON_FOR"
	readyMark      = 0

	logMegabytes = 5 // in each file
	logBackups   = 2
)

// detach starts the daemon, and returns when it is ready or has failed.
func detach(ctx context.Context, volume string) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	cmd := exec.Command(self)
	cmd.Args, cmd.SysProcAttr = os.Args, &syscall.SysProcAttr{Setsid: true}
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, passphraseVariable+"=") })
	cmd.Env = append(cmd.Env, daemonVariable+"="+volume)
	// What the caller's shell has left open must not stay open for as long as the mount.
	_ = unix.CloseRange(3, ^uint(0)>>33, unix.CLOSE_RANGE_CLOEXEC) // older kernels do without
	pipe, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()

	for messages := bufio.NewReader(pipe); ; {
		if first, _ := messages.Peek(1); len(first) == 1 && first[0] == readyMark {
			return nil
		}
		line, err := messages.ReadBytes('\n')
		if _, _ = os.Stderr.Write(line); err != nil {
			break
		}
	}
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() > 0 {
		return exitCode(cmd.ProcessState.ExitCode())
	}
	return fmt.Errorf("the daemon ended before the mount was ready (%v)", cmd.ProcessState)
}

// logPath gives each daemon that can run beside another a log of its own.
func (m *mountCommand) logPath(t target) string {
	name := "mount.log"
	if m.readOnly {
		name = fmt.Sprintf("mount-%.4x.log", sha256.Sum256([]byte(m.dir)))
	}
	return filepath.Join(t.state.Dir(), "logs", name)
}

// runDetached is the daemon's side of detach.
func (m *mountCommand) runDetached(ctx context.Context, volume, store string) (err error) {
	var t target
	if t.home, err = m.home(); err != nil {
		return err
	}
	loc, err := m.parseStore(store)
	if err != nil {
		return err
	}
	if t.state, err = knownVolumeAt(ctx, t.home, volume, loc); err != nil {
		return err
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // the first process may be killed
	_ = os.Unsetenv(daemonVariable)                         // or it would reach --on-alert's command

	path := m.logPath(t)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file := &lumberjack.Logger{Filename: path, MaxSize: logMegabytes, MaxBackups: logBackups}
	defer file.Close()
	zerolog.ErrorHandler = func(error) {} // a full disk is reported where it matters
	warnings := &zerolog.FilteredLevelWriter{Writer: zerolog.LevelWriterAdapter{Writer: ui.Console(os.Stderr)}, Level: zerolog.WarnLevel}
	return m.serve(ctx, t, zerolog.MultiLevelWriter(file, warnings), func() error { return letGo(path + ".crash") })
}

// letGo tells the first process that the mount is ready, and leaves its
// terminal and its working folder.
func letGo(crashLog string) error {
	if f, err := os.OpenFile(crashLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
		if size, _ := f.Seek(0, io.SeekEnd); size > logMegabytes<<20 {
			_ = f.Truncate(0)
		}
		_ = errors.Join(debug.SetCrashOutput(f, debug.CrashOptions{}), f.Close()) // the mount works without
	}
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	if err := os.Chdir("/"); err != nil {
		return err
	}
	if _, err := os.Stderr.Write([]byte{readyMark}); err != nil {
		return err
	}
	return unix.Dup3(int(null.Fd()), int(os.Stderr.Fd()), 0)
}
