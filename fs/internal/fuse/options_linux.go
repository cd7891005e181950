package fuse

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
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
