package fuse

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"
)

func TestOnlyTheNamespaceChoosesItsErrno(t *testing.T) {
	a := &adapter{opts: Options{Log: zerolog.Nop()}}
	for err, want := range map[error]syscall.Errno{
		nil:            0,
		syscall.ENOENT: syscall.ENOENT,
		&os.PathError{Op: "open", Path: "spool/1", Err: syscall.ENOENT}: syscall.EIO,
		fmt.Errorf("appending: %w", syscall.ENOSPC):                     syscall.ENOSPC,
		errors.New("the store does not answer"):                         syscall.EIO,
	} {
		if got := a.status(err); got != fuse.Status(want) {
			t.Errorf("%v becomes %v, want %v", err, got, want)
		}
	}
}

func TestMountOptions(t *testing.T) {
	for given, want := range map[string]string{
		"defaults,_netdev,nofail,x-systemd.automount,relatime": "default_permissions,noatime,nodev,nosuid",
		"suid,dev,noexec,ro":      "default_permissions,noatime,noexec,ro",
		"ro,rw,suid,nosuid,atime": "default_permissions,noatime,nodev,nosuid",
	} {
		o, err := parseOptions(append(strings.Split(given, ","), "owner_only"))
		if err != nil || !slices.Equal(o.words(), strings.Split(want, ",")) {
			t.Errorf("%s gives %v, %v; want %s", given, o.words(), err, want)
		}
	}
	for _, word := range []string{"strictatime", "dirsync", "user_id=0", "password=hidden"} {
		if _, err := parseOptions([]string{word}); err == nil || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%s gives %v", word, err)
		}
	}
}
