package fusefs

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/files"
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

func (c caller) inGroup(gid uint32) bool {
	return c.Uid == 0 || c.Gid == gid || slices.Contains(c.status("Groups"), strconv.FormatUint(uint64(gid), 10))
}

// killed tells a fatal signal from the others, all of which close cancel.
// Programs do not expect EINTR from a disk, but must be able to die.
func (a *adapter) killed(c fuse.Caller, cancel <-chan struct{}) files.Killed {
	return func() bool {
		select {
		case <-cancel:
			pending, _ := strconv.ParseUint(strings.Join(caller(c).status("SigPnd"), ""), 16, 64)
			return pending&(1<<(syscall.SIGKILL-1)) != 0 || a.aborted.Load()
		default:
			return a.aborted.Load()
		}
	}
}
