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

// An openFolder is what a listing has to remember.
type openFolder struct {
	end uint64 // see vfs.Page
	// sought is an unlisted folder that this listing has all the same, or 0.
	sought uint64
}

// To open a folder by its handle, the kernel looks up its "..", and then lists that for the
// folder's name. Nothing else asks for "..", and one thread takes both steps. So an unlisted
// folder can be found in that one listing, and stay out of all others.
type search struct {
	thread uint32
	parent uint64
}

type openFolders struct {
	mu         sync.Mutex // guards the fields below
	lastHandle uint64
	byHandle   map[uint64]openFolder
	searches   map[search]uint64 // the folders that are sought, between the two steps
}

func newOpenFolders() *openFolders {
	return &openFolders{byHandle: map[uint64]openFolder{}, searches: map[search]uint64{}}
}

func (o *openFolders) expect(s search, sought uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.searches[s] = sought
}

func (o *openFolders) open(s search) uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lastHandle++
	o.byHandle[o.lastHandle] = openFolder{sought: o.searches[s]}
	delete(o.searches, s)
	return o.lastHandle
}

func (o *openFolders) close(handle uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.byHandle, handle)
}

func (o *openFolders) get(handle uint64) openFolder {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byHandle[handle]
}

func (o *openFolders) set(handle uint64, f openFolder) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.byHandle[handle] = f
}

func (a *adapter) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = a.folders.open(search{in.Pid, in.NodeId})
	return fuse.OK
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) { a.folders.close(in.Fh) }

// list returns the entries from a request's offset on, "." and ".." among them.
func (a *adapter) list(in *fuse.ReadIn, page vfs.Page) ([]vfs.DirEntry, error) {
	folder := a.folders.get(in.Fh)
	page.After = in.Offset
	if in.Offset > 0 {
		page.End = folder.end
	}
	l, err := a.files.ReadDir(in.NodeId, page)
	if err != nil {
		return nil, err
	}
	folder.end = l.End
	a.folders.set(in.Fh, folder)
	if in.Offset >= tree.FirstCursor-1 {
		return l.Entries, nil
	}
	dots := []vfs.DirEntry{
		{Entry: tree.Entry{Name: ".", Ino: l.Dir.Ino, Type: syscall.S_IFDIR, Cursor: 1}},
		{Entry: tree.Entry{Name: "..", Ino: l.Dir.Parent, Type: syscall.S_IFDIR, Cursor: 2}},
	}
	if folder.sought != 0 { // in the place of ".", which spares it a cursor
		dots[0].Name, dots[0].Ino = vfs.UnlistedName(folder.sought), folder.sought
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
