package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/fs/internal/fuse/transport"
)

// The helper mounts and unmounts for users other than root.
const (
	helper       = "fusermount3"
	helperConfig = "/etc/fuse.conf"
)

var othersAllowed = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// checkHelper finds what fusermount3 would refuse or leave out.
func checkHelper(dir string, o kernelOptions) error {
	if _, err := helperPath(); err != nil {
		return fmt.Errorf("only root can mount without %s; install the package fuse3", helper)
	}
	if errors.Is(unix.Access(dir, unix.W_OK), unix.EACCES) {
		return fmt.Errorf("the mount point %s is not writable; choose a folder of your own", dir)
	}
	if !o["nosuid"] || !o["nodev"] {
		return errors.New("only root can mount with suid or dev")
	}
	if config, err := os.ReadFile(helperConfig); o["allow_other"] && !errors.Is(err, os.ErrPermission) && !othersAllowed.Match(config) {
		return fmt.Errorf("allow_other needs the line user_allow_other in %s", helperConfig)
	}
	return nil
}

func helperPath() (string, error) {
	if path, err := exec.LookPath(helper); err == nil {
		return path, nil
	}
	return exec.LookPath("/bin/" + helper)
}

// runHelper gives the helper a socket to answer on, unless that is nil, and
// nothing of our environment.
func runHelper(socket *os.File, args ...string) error {
	path, err := helperPath()
	if err != nil {
		return err
	}
	cmd := exec.Command(path, args...)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{socket}
	out, err := cmd.CombinedOutput()
	if out = bytes.TrimSpace(out); err != nil && len(out) > 0 {
		return errors.New(string(out))
	}
	return err
}

var optionEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// mountThroughHelper returns the open device, which the helper sends.
func mountThroughHelper(dir, source string, o kernelOptions) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), helper)
	options := fmt.Sprintf("%s,fsname=%s,subtype=%s,max_read=%d",
		strings.Join(o.words(), ","), optionEscaper.Replace(source), subtype, transport.MaxTransfer)
	if err := errors.Join(runHelper(theirs, "-o", options, "--", dir), theirs.Close()); err != nil {
		return 0, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return 0, errors.Join(fmt.Errorf("%s did not send %s", helper, device), err, unmount(dir, unix.MNT_DETACH))
}
