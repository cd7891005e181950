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
	// To open a folder by its handle, the kernel looks up ".." and then lists that for the
	// folder's name. Nothing else asks for "..", and the same thread does both. So the folder
	// of snapshots can be found in that one listing, and stay out of all others.
	seekers map[uint32]bool // the threads that are between the two steps
	seeking map[uint64]bool // by handle
}

func newOpenFolders() *openFolders {
	return &openFolders{ends: map[uint64]uint64{}, seekers: map[uint32]bool{}, seeking: map[uint64]bool{}}
}

// expectSeeker says that a thread is about to look for the name of the folder of snapshots.
func (o *openFolders) expectSeeker(thread uint32) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seekers[thread] = true
}

func (o *openFolders) isSeeking(handle uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.seeking[handle]
}

func (o *openFolders) open(dir uint64, thread uint32) uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lastHandle++
	if dir == tree.Root && o.seekers[thread] {
		o.seeking[o.lastHandle] = true
		delete(o.seekers, thread)
	}
	return o.lastHandle
}

func (o *openFolders) close(handle uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.ends, handle)
	delete(o.seeking, handle)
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

func (a *adapter) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = a.folders.open(in.NodeId, in.Pid)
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
	if a.folders.isSeeking(in.Fh) { // in the place of ".", which spares it a cursor
		dots[0].Name, dots[0].Ino = vfs.SnapshotsName, vfs.SnapshotsDir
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
