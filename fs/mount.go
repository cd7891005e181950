package fs

import (
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fuse"
	"github.com/porfs/porfs/fs/internal/remote"
)

// nominalRoom is the free space shown for stores that do not say how much they have.
const nominalRoom = 1 << 50

// MountOptions say how the kernel is to treat a mount.
type MountOptions struct {
	// Source is what the mount table shows. By default it is the first store.
	Source string
	// Options are those of mount(8), such as allow_other or noexec.
	Options []string
}

// A Mount is a Volume that the kernel shows in a folder.
type Mount struct{ server *fuse.Server }

// CheckMount fails for the reasons that Mount would find without trying.
func CheckMount(dir string, opts MountOptions) error { return fuse.Check(dir, opts.Options) }

// Mount shows the volume in a folder, which it makes if need be. The mount is
// read-only unless the volume was opened with Write. It can be called once.
func (v *Volume) Mount(dir string, opts MountOptions) (*Mount, error) {
	if err := v.callLocal(func() error { return nil }); err != nil {
		return nil, err
	}
	if opts.Source == "" {
		opts.Source = v.state.Stores()[0].Name()
	}
	if v.writer != nil {
		segment.Prepare() // so that the first writes have the processor
	}
	if v.standby != nil {
		v.standby.mountMu.Lock()
		defer v.standby.mountMu.Unlock()
	}
	server, err := fuse.Mount(v.files, dir, fuse.Options{
		Source: opts.Source, Options: opts.Options, ReadOnly: v.writer == nil,
		Following: func() bool { return v.opts.Mode == Follow && v.opts.Snapshot == "" || v.standingBy() },
		Free:      v.free, Log: v.opts.Log, Guard: v.guard,
	})
	if err != nil {
		return nil, err
	}
	v.files.NoteUse()
	if v.opts.Mode == Follow {
		v.follow()
	} else if v.standby != nil {
		v.standby.mount = server
	}
	return &Mount{server}, nil
}

// follow has a follower refresh by itself, and more often while its files are used.
func (v *Volume) follow() { v.files.FreshenWith(v.replica.Follow(v.guard.Context(), v.background)) }

// free returns how much more file data fits. Only a directory store knows.
func (v *Volume) free() int64 {
	if v.local.Disk.Free() < disk.Reserve {
		return 0
	}
	room, shape, places := int64(nominalRoom), v.stores.Client.Shape(), v.state.dir.Slots()
	sharing := shape.Stores.Len() / shape.Copies()
	for _, slot := range shape.Stores.List() {
		if share, ok := remote.Free(v.guard.Context(), v.opts.disk, places[slot]); ok {
			room = min(room, min(nominalRoom, share)/int64(shape.Layout.Pieces())*int64(shape.Layout.Data*sharing))
		}
	}
	return room
}

// Done returns a channel that is closed once the folder is unmounted, by
// whatever means, and no file in it is open.
func (m *Mount) Done() <-chan struct{} { return m.server.Done() }

// Unmount fails if the folder is in use.
func (m *Mount) Unmount() error { return m.server.Unmount() }

// Abort takes the mount away even from programs that are using it, whose
// further calls fail. It does not wait for Done.
func (m *Mount) Abort() error { return m.server.Abort() }

// ClearMount takes away what a daemon that has died left in a folder, and
// reports whether there was anything.
func ClearMount(dir string) (bool, error) { return fuse.Clear(dir) }
