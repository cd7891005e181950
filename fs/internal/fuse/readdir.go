package fuse

import (
	"sync"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

// The least room that an entry takes in an answer, without its attributes and with them.
const (
	minEntrySize = 32
	minPlusSize  = minEntrySize + int(unsafe.Sizeof(fuse.EntryOut{}))
)

// openFolders remembers where the listing of each open folder ends.
type openFolders struct {
	mu         sync.Mutex // guards the fields below
	lastHandle uint64
	ends       map[uint64]uint64 // by handle
}

func (o *openFolders) open() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lastHandle++
	return o.lastHandle
}

func (o *openFolders) close(handle uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.ends, handle)
}

func (o *openFolders) end(handle uint64) uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.ends[handle]
}

func (o *openFolders) setEnd(handle, end uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ends[handle] = end
}

func (a *adapter) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = a.folders.open()
	return fuse.OK
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) { a.folders.close(in.Fh) }

// list returns the entries from a request's offset on, "." and ".." among them.
func (a *adapter) list(in *fuse.ReadIn, page vfs.Page) ([]vfs.DirEntry, error) {
	page.After = in.Offset
	if in.Offset > 0 {
		page.End = a.folders.end(in.Fh)
	}
	l, err := a.files.ReadDir(in.NodeId, page)
	if err != nil {
		return nil, err
	}
	a.folders.setEnd(in.Fh, l.End)
	if in.Offset >= tree.FirstCursor-1 {
		return l.Entries, nil
	}
	dots := []vfs.DirEntry{
		{Entry: tree.Entry{Name: ".", Ino: l.Dir.Ino, Type: syscall.S_IFDIR, Cursor: 1}},
		{Entry: tree.Entry{Name: "..", Ino: l.Dir.Parent, Type: syscall.S_IFDIR, Cursor: 2}},
	}
	return append(dots[in.Offset:], l.Entries...), nil
}

func dirEntry(e vfs.DirEntry) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Ino: e.Ino, Mode: e.Type, Off: e.Cursor}
}

func (a *adapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries, err := a.list(in, vfs.Page{Limit: int(in.Size) / minEntrySize})
	for _, e := range entries {
		if !out.AddDirEntry(dirEntry(e)) {
			break
		}
	}
	return a.status(err)
}

func (a *adapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries, err := a.list(in, vfs.Page{Limit: int(in.Size) / minPlusSize, Inodes: true})
	full := false
	for _, e := range entries {
		var slot *fuse.EntryOut
		if !full {
			slot = out.AddDirLookupEntry(dirEntry(e))
			full = slot == nil
		}
		switch {
		case e.Inode == nil: // "." or ".."
		case full:
			a.Forget(e.Ino, 1) // the kernel does not hear of it
		default:
			a.replyEntry(slot, e.Inode, nil)
		}
	}
	return a.status(err)
}
