package fuse

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A caller is the thread behind a request. /proc knows more of it than FUSE tells.
type caller fuse.Caller

// status returns the words of a line of its status, if that can be read.
func (c caller) status(label string) []string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.Pid))
	_, rest, _ := strings.Cut(string(text), "\n"+label+":")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Fields(line)
}

// InGroup implements tree.Caller.
func (c caller) InGroup(gid uint32) bool {
	return c.Uid == 0 || c.Gid == gid || slices.Contains(c.status("Groups"), strconv.FormatUint(uint64(gid), 10))
}

// killed reports whether a fatal signal is pending for the thread.
func (c caller) killed() bool {
	pending, _ := strconv.ParseUint(strings.Join(c.status("SigPnd"), ""), 16, 64)
	return pending&(1<<(syscall.SIGKILL-1)) != 0
}
