package daemon

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// leaveAutomounter is for a mount in the foreground. That stays in the process group of a shell,
// which sends Ctrl-C there, but not in an automounter's: autofs mounts nothing for its
// members, and takes them for the automounter.
func leaveAutomounter() {
	if table, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("autofs")); servesAutofs(unix.Getpgrp(), table) {
		_, _ = unix.Setsid() // it fails for the group's leader, whose own the group is
	}
}

// notifyReady tells the service manager, if there is one, that the mount is ready.
func notifyReady() error {
	_, err := systemd.SdNotify(false, systemd.SdNotifyReady)
	return err
}

// notifyStatus gives the service manager, if there is one, a line for people.
func notifyStatus(text string) { _, _ = systemd.SdNotify(false, "STATUS="+text) }

// servesAutofs reports whether a process group is the automounter of one of some autofs mounts.
func servesAutofs(group int, table []*mountinfo.Info) bool {
	return slices.ContainsFunc(table, func(m *mountinfo.Info) bool {
		return slices.Contains(strings.Split(m.VFSOptions, ","), fmt.Sprint("pgrp=", group))
	})
}

// namespaceVariable tells a process that EnterNamespace has started it.
const namespaceVariable = "PORFS_IN_NAMESPACE"

// EnterNamespace runs the command line again in the mount namespace that a file
// stands for, since only a single thread can move. It returns nil in the new
// process, where paths mean what they do in that namespace.
func EnterNamespace(path string) error {
	if os.Getenv(namespaceVariable) == path {
		return nil
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	namespace, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("the mount namespace: %w", err)
	}
	defer namespace.Close()
	runtime.LockOSThread() // for good, since no other goroutine may get this thread
	if err := cmp.Or(unix.Unshare(unix.CLONE_FS), unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNS)); err != nil {
		return fmt.Errorf("entering the mount namespace %s: %w", path, err)
	}
	err = unix.Exec(self, os.Args, append(environWithout([]string{namespaceVariable}), namespaceVariable+"="+path))
	return fmt.Errorf("running %s in the mount namespace %s: %w", self, path, err)
}

// notifyStopping tells the service manager, if there is one, that the mount is ending.
func notifyStopping() {
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping) // it sees the exit in any case
}

// closeInheritedOnExec keeps all descriptors but the standard three from child processes.
func closeInheritedOnExec() {
	_ = unix.CloseRange(3, ^uint(0)>>33, unix.CLOSE_RANGE_CLOEXEC) // older kernels lack the call
}

// redirectStderr makes standard error refer to a file.
func redirectStderr(to *os.File) error { return unix.Dup3(int(to.Fd()), int(os.Stderr.Fd()), 0) }
