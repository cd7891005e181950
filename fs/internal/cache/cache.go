// Package cache keeps recently read records on local disk, still sealed.
//
// Readers authenticate whatever comes out of it, so it keeps no index of what
// is valid, never syncs, and may be deleted or damaged at any time.
package cache

import (
	"container/list"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/segment"
)

const (
	// FileRecords is how many consecutive records share a sparse file. A Load
	// or Save stays within one.
	FileRecords = 2048

	suffix = ".records"
	// maxFiles bounds the memory of the index.
	maxFiles = 200_000
	// diskReserve is the free space below which the cache shrinks instead of
	// growing: the spool may share its disk.
	diskReserve = 256 << 20
)

type entry struct {
	name string
	size int64
}

// A Cache is a folder of bounded size. It implements segment.Cache.
type Cache struct {
	dir   string
	limit int64

	mu    sync.Mutex // guards the fields below
	size  int64
	order list.List // of entry, least recently used first
	files map[string]*list.Element
}

// Open takes stock of dir, which need not exist. With a limit of 0 it leaves dir as it is.
func Open(dir string, limit int64) *Cache {
	c := &Cache{dir: dir, limit: limit, files: map[string]*list.Element{}}
	if limit == 0 {
		return c
	}
	entries, _ := os.ReadDir(dir) // what cannot be listed is not cached
	var infos []fs.FileInfo
	for _, e := range entries {
		if info, err := e.Info(); err == nil && strings.HasSuffix(e.Name(), suffix) {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range infos {
		var st unix.Stat_t
		if unix.Lstat(filepath.Join(dir, info.Name()), &st) == nil {
			c.record(info.Name(), st.Blocks*512, limit)
		}
	}
	return c
}

// Limit returns the most bytes that the cache holds.
func (c *Cache) Limit() int64 { return c.limit }

func locate(id segment.ID, first int) (name string, off int64) {
	return fmt.Sprintf("%v.%d%s", id, first/FileRecords, suffix), int64(first%FileRecords) * segment.RecordSize
}

// Load implements segment.Cache.
func (c *Cache) Load(id segment.ID, first int, buf []byte) bool {
	name, off := locate(id, first)
	c.mu.Lock()
	e := c.files[name]
	if e != nil {
		c.order.MoveToBack(e)
	}
	c.mu.Unlock()
	return e != nil && load(filepath.Join(c.dir, name), off, buf)
}

func load(path string, off int64, buf []byte) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	// Reading a hole would make the kernel read ahead and zero pages for nothing.
	if data, err := unix.Seek(fd, off, unix.SEEK_DATA); err != nil || data >= off+int64(len(buf)) {
		return false
	}
	n, _ := unix.Pread(fd, buf, off)
	return n > 0
}

// Save implements segment.Cache.
func (c *Cache) Save(id segment.ID, first int, buf []byte) {
	if int64(len(buf)) > c.limit {
		return
	}
	name, off := locate(id, first)
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_CLOEXEC
	fd, err := unix.Open(filepath.Join(c.dir, name), flags, 0o600)
	if err != nil && os.MkdirAll(c.dir, 0o700) == nil {
		fd, err = unix.Open(filepath.Join(c.dir, name), flags, 0o600)
	}
	if err != nil {
		return
	}
	defer unix.Close(fd)

	limit := c.limit
	var disk unix.Statfs_t
	if unix.Fstatfs(fd, &disk) == nil && disk.Bavail*uint64(disk.Bsize) < diskReserve {
		c.mu.Lock()
		limit = c.size - int64(len(buf))
		c.mu.Unlock()
	} else {
		_, _ = unix.Pwrite(fd, buf, off) // a record that is cut short fails its check
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) == nil {
		c.record(name, st.Blocks*512, limit)
	}
}

// record notes a file's size, and evicts files until the cache fits in limit.
func (c *Cache) record(name string, size, limit int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.files[name]; e != nil {
		c.size -= c.order.Remove(e).(entry).size
	}
	c.files[name] = c.order.PushBack(entry{name, size})
	c.size += size
	for len(c.files) > 0 && (c.size > limit || len(c.files) > maxFiles) {
		oldest := c.order.Remove(c.order.Front()).(entry)
		delete(c.files, oldest.name)
		c.size -= oldest.size
		_ = os.Remove(filepath.Join(c.dir, oldest.name)) // the user may have been first
	}
}
