package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	subtype = "porfs"
	device  = "/dev/fuse"
	helper  = "fusermount3"

	helperConfig = "/etc/fuse.conf"
)

// flags are the options of mount(8) that the kernel hears, as a bit or else
// as a word. Their opposites take them back.
var flags = map[string]struct {
	bit      uintptr
	opposite string
}{
	"ro":      {unix.MS_RDONLY, "rw"},
	"nosuid":  {unix.MS_NOSUID, "suid"},
	"nodev":   {unix.MS_NODEV, "dev"},
	"noexec":  {unix.MS_NOEXEC, "exec"},
	"noatime": {unix.MS_NOATIME, ""},
	"sync":    {unix.MS_SYNCHRONOUS, "async"},

	"allow_other": {0, "owner_only"},
}

// ignored are the options that only mount(8) reads, that always hold, or that
// merely leave access times to the filesystem.
var ignored = []string{
	"", "defaults", "default_permissions", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group",
	"atime", "relatime", "norelatime", "nodiratime", "lazytime", "acl", "user_xattr",
}

// kernelOptions are the words that the kernel is to hear.
type kernelOptions map[string]bool

func parseOptions(words []string) (kernelOptions, error) {
	o := kernelOptions{"default_permissions": true, "nosuid": true, "nodev": true, "noatime": true}
	if os.Geteuid() == 0 { // what root mounts is open as its modes say, like any disk
		o.set("allow_other")
	}
	for _, word := range words {
		if !o.set(word) && !slices.Contains(ignored, word) && !strings.HasPrefix(word, "x-") && !strings.HasPrefix(word, "comment=") {
			name, _, _ := strings.Cut(word, "=") // the value could be a secret
			return nil, fmt.Errorf("unknown mount option %q", name)
		}
	}
	return o, nil
}

func (o kernelOptions) set(word string) (known bool) {
	for name, flag := range flags {
		if word == flag.opposite && word != "" {
			delete(o, name)
			return true
		}
	}
	if _, known = flags[word]; known {
		o[word] = true
	}
	return known
}

func (o kernelOptions) words() []string { return slices.Sorted(maps.Keys(o)) }

// Check finds what would keep a mount from succeeding, and changes nothing.
func Check(dir string, options []string) error {
	o, err := parseOptions(options)
	if err != nil {
		return err
	}
	if info, err := os.Stat(dir); err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("the mount point: %w", err)
	} else if err == nil && !info.IsDir() {
		return fmt.Errorf("the mount point %s is not a folder", dir)
	}
	info, err := os.Stat(device)
	if err != nil || info.Mode()&os.ModeCharDevice == 0 {
		return fmt.Errorf("%s is missing, so nothing can be mounted: run modprobe fuse, or start the container with --device %[1]s; "+
			"porfs restore works without it", device)
	}
	if err := unix.Access(device, unix.R_OK|unix.W_OK); err != nil {
		return fmt.Errorf("%s: %w; it should have mode 0666", device, err)
	}
	if os.Geteuid() == 0 {
		return nil
	}
	return checkHelper(dir, o)
}

var othersAllowed = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// checkHelper finds what fusermount3 would refuse or leave out, since go-fuse
// passes on only its exit code.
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

// mountDirectly returns the name by which go-fuse takes over the connection.
// Its own direct mount would leave the device open in child processes, which
// then keep a dead mount hanging.
func mountDirectly(dir, source string, o kernelOptions) (string, error) {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("opening %s: %w", device, err)
	}
	var bits uintptr
	data := fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d,max_read=%d", fd, os.Geteuid(), os.Getegid(), maxRequest)
	for _, word := range o.words() {
		if flag := flags[word]; flag.bit != 0 {
			bits |= flag.bit
		} else {
			data += "," + word
		}
	}
	if err := unix.Mount(source, dir, "fuse."+subtype, bits, data); err != nil {
		_ = unix.Close(fd)
		return "", err
	}
	return fmt.Sprintf("/dev/fd/%d", fd), nil
}

func unmount(dir string, how int) error {
	err := unix.Unmount(dir, how|unix.UMOUNT_NOFOLLOW)
	if path, lookErr := helperPath(); errors.Is(err, unix.EPERM) && lookErr == nil {
		args := "-u"
		if how&unix.MNT_DETACH != 0 {
			args = "-uz"
		}
		var out []byte
		if out, err = exec.Command(path, args, "--", dir).CombinedOutput(); err != nil {
			err = errors.New(string(bytes.TrimSpace(out)))
		}
	}
	if err != nil {
		return fmt.Errorf("unmounting %s: %w", dir, err)
	}
	return nil
}

// Clear detaches the porfs mounts on dir whose daemons are gone. dir is
// absolute, and holds no symbolic link.
func Clear(dir string) (cleared bool, err error) {
	for {
		var fs unix.Statfs_t // unlike attributes, never cached
		if err := unix.Statfs(dir, &fs); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return cleared, nil
		}
		mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
		if err != nil || len(mounts) == 0 || mounts[len(mounts)-1].FSType != "fuse."+subtype {
			return cleared, err
		}
		if err := unmount(dir, unix.MNT_DETACH); err != nil {
			return cleared, err
		}
		cleared = true
	}
}
