package fuse

import (
	"cmp"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"time"
)

// The kernel locks a file for the whole of a write call. A program that renames
// or deletes that file waits for the lock, cannot be killed meanwhile, and holds
// the lock of the folder. Nor can a program die before the pages that it has
// changed through a mapping are written. So a write that waits for room can hold
// up much more than its caller, and must then be let through.
//
// FUSE says nothing of those who wait, but /proc shows where each thread sleeps.
// It does not show for which file. A thread that hangs elsewhere in the same way
// thus lets a few calls through in vain.

const (
	// maxOverdraft is how far such writes may fill the spool beyond its limit.
	maxOverdraft = 256 << 20
	// searchInterval is the least time between two searches for blocked threads.
	searchInterval = 250 * time.Millisecond
	// searchShare keeps searches to one part in so many of the time, however many threads there are.
	searchShare = 20
	// lasting is how many searches in a row must find a thread. Many meet a lock in passing.
	lasting = 2
)

// lockWaits are the kernel's functions that lock a file for something else than
// to write to it. Further writers must wait for room like the first. So must
// copy_file_range, which would chase the end of the file as that grows.
var lockWaits = []string{
	"vfs_unlink", "vfs_link", "vfs_rename", "lock_two_nondirectories", "lock_two_inodes",
	"chmod_common", "chown_common", "vfs_utimes", "do_truncate", "fuse_file_fallocate",
	"vfs_setxattr", "vfs_removexattr", "vfs_set_acl", "vfs_remove_acl", "vfs_fileattr_set",
	"fuse_flush", "fuse_file_llseek", "fuse_lseek",
}

// pageWaits are those that wait until a file's pages have been written.
var pageWaits = []string{
	"folio_wait_bit", "folio_wait_bit_common", "folio_wait_writeback",
	"wait_on_page_bit", "wait_on_page_bit_common", "wait_on_page_writeback",
	"inode_wait_for_writeback", "fuse_set_nowrite", "fuse_wait_on_page_writeback",
}

// heldUpBy reports whether a write may be what the thread is waiting for.
// writeback says that the write is the kernel's own, of changed pages.
func (t thread) heldUpBy(writeback bool) bool {
	place := t.sleepsIn()
	if slices.Contains(lockWaits, place) {
		return true
	}
	inFUSE := strings.HasPrefix(place, "fuse_")
	return (inFUSE || writeback && slices.Contains(pageWaits, place)) && (t.killed() || t.exiting())
}

// A suspect is a thread that a write may be holding up.
type suspect struct {
	wakeups  string            // as /proc counted them last
	searches uint              // that have found it, since it last woke
	calls    map[thread]string // by writer, the one call that may finish for its sake
}

// excuses reports whether a writer's call may go on for the suspect's sake. Any
// call ahead of it must, and the end of the last wakes it. If it sleeps on, it
// is likely waiting for something else, and further calls pass ever more rarely.
func (s *suspect) excuses(writer thread, call, wakeups string) bool {
	if s.searches < lasting {
		return false
	}
	if wakeups != s.wakeups {
		s.wakeups, s.searches, s.calls = wakeups, lasting, nil
	}
	if s.calls == nil {
		s.calls = map[thread]string{}
	}
	if _, known := s.calls[writer]; !known {
		s.calls[writer] = call
	}
	return s.calls[writer] == call
}

// found notes that one more search has found the suspect.
func (s *suspect) found() {
	s.searches++
	if bits.OnesCount(s.searches) == 1 {
		s.calls = nil
	}
}

// blockedThreads finds the threads that waiting writes hold up. It looks only while it is asked.
type blockedThreads struct {
	mu         sync.Mutex // guards the fields below
	nextSearch time.Time
	suspects   map[thread]*suspect
}

// overdraft returns how far a write may pass the spool's limit right now.
func (b *blockedThreads) overdraft(writer thread, writeback bool) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if start := time.Now(); start.After(b.nextSearch) {
		b.search()
		b.nextSearch = start.Add(max(searchInterval, searchShare*time.Since(start)))
	}
	for t, s := range b.suspects {
		if t.heldUpBy(writeback) && s.excuses(writer, writer.writeCalls(), t.wakeups()) {
			return maxOverdraft
		}
	}
	return 0
}

func (b *blockedThreads) search() {
	before := b.suspects
	b.suspects = map[thread]*suspect{}
	for _, t := range allThreads() {
		if t.heldUpBy(true) {
			b.suspects[t] = cmp.Or(before[t], &suspect{})
			b.suspects[t].found()
		}
	}
}
