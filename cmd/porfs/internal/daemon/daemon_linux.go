package daemon

import (
	"os"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// notifyReady tells the service manager, if there is one, that the mount is ready.
func notifyReady() error {
	_, err := systemd.SdNotify(false, systemd.SdNotifyReady)
	return err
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
