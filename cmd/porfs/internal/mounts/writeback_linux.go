package mounts

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// WriteBack hands a mount the pages that programs have changed through mappings,
// and returns once it has taken them. That can wait for room in the spool.
//
// On FUSE, syncfs only starts the writing. So WriteBack also looks in /proc for the
// files that are mapped, and waits for each. The error names those that it could not write.
func WriteBack(point string) error {
	if fd, err := unix.Open(point, unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd) // for the programs that /proc hides
		_ = unix.Close(fd)
	}
	table, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != point, false })
	if len(table) == 0 {
		return nil
	}
	top := table[len(table)-1]
	var errs []error
	for _, users := range sharedMappings(unix.Mkdev(uint32(top.Major), uint32(top.Minor))) {
		errs = append(errs, writeFile(users))
	}
	return errors.Join(errs...)
}

// A mapping is one process's view of a file.
type mapping struct {
	*procfs.ProcMap
	pid int
}

// sharedMappings returns those of each file on a device, by inode. One that is
// read-only now may have been written before.
func sharedMappings(device uint64) map[uint64][]mapping {
	found := map[uint64][]mapping{}
	processes, _ := procfs.AllProcs()
	for _, p := range processes {
		maps, _ := p.ProcMaps() // it may have ended, or be another user's
		for _, m := range maps {
			if m.Dev == device && m.Perms.Shared {
				found[m.Inode] = append(found[m.Inode], mapping{m, p.PID})
			}
		}
	}
	return found
}

// writeFile goes through the first of a file's mappings that leads to it. The last
// of them to end has the kernel write the pages, and a deleted file needs none.
func writeFile(mappings []mapping) (err error) {
	for _, m := range mappings {
		link := fmt.Sprintf("/proc/%d/map_files/%x-%x", m.pid, m.StartAddr, m.EndAddr)
		path, linkErr := os.Readlink(link)
		if linkErr != nil {
			continue
		}
		// Only root may follow the link, and the program may have a mount table of its own.
		for _, way := range []string{link, path, fmt.Sprintf("/proc/%d/root%s", m.pid, path)} {
			if fd, ok := m.open(way); ok {
				return flush(fd, path)
			}
		}
		if _, linkErr := os.Readlink(link); linkErr == nil && !strings.HasSuffix(path, " (deleted)") {
			err = fmt.Errorf("process %d has mapped %q, which cannot be opened", m.pid, path)
		}
	}
	return err
}

// open opens a path only if that is the mapped file, and no device.
func (m mapping) open(path string) (fd int, ok bool) {
	place, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(place)
	var st unix.Stat_t
	if unix.Fstat(place, &st) != nil || st.Dev != m.Dev || st.Ino != m.Inode || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return 0, false
	}
	fd, err = unix.Open(fmt.Sprintf("/proc/self/fd/%d", place), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return fd, err == nil
}

// flush also closes the file, which is where kernels before 6.16 wait for the daemon.
// An fsync would do, but may go on to wait for the stores without a timeout.
func flush(fd int, path string) error {
	if err := errors.Join(unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT), unix.Close(fd)); err != nil {
		return fmt.Errorf("writing %q: %w", path, err)
	}
	return nil
}
