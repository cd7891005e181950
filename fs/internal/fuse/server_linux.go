package fuse

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/fuse/transport"
	"github.com/porfs/porfs/fs/internal/vfs"
	"github.com/porfs/porfs/internal/backoff"
)

// The kernel reads ahead and writes changed pages in the background. It starts
// no needless request of that kind while congestion are under way, and none at
// all beyond maxBackground, which leaves room for reads while others wait for the store.
const (
	congestion    = 24
	maxBackground = 256
)

// readAhead is the size of the kernel's own guesses. They look like any read, so on
// a slow line a program waits for up to two of them. Smaller ones take more requests.
const readAhead = 256 << 10

// Options configure a mount.
type Options struct {
	Source   string
	Options  []string // of mount(8)
	ReadOnly bool
	// Following reports whether files change without the kernel's knowledge. Unless the
	// mount is read-only that may end, and until then each change needs DropPages.
	Following func() bool
	Free      func() int64
	Log       zerolog.Logger
	// Guard is told of a request that panics. The mount then answers EIO.
	Guard *failstop.Guard
}

// A Server answers the kernel's requests for one mount.
type Server struct {
	adapter *adapter
	dir     string
	device  uint64
	done    chan struct{}

	endRequests context.CancelFunc // ends the waits of all requests
}

// Mount returns once the filesystem is there.
func Mount(f *vfs.FS, dir string, opts Options) (*Server, error) {
	if err := Check(dir, opts.Options); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, fmt.Errorf("making the mount point: %w", err)
	}
	kernel, unmet, _ := parseOptions(opts.Options, hasSELinux())
	if len(unmet) > 0 {
		opts.Log.Warn().Strs("options", unmet).Msg("some mount options have no effect")
	}
	if opts.ReadOnly {
		kernel.set("ro")
	}
	fuseOpts := fuse.MountOptions{
		MaxBackground: maxBackground, CongestionThreshold: congestion,
		EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: !opts.ReadOnly || !opts.Following(),
		ExtraCapabilities: fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_EXPORT_SUPPORT,
		Logger:            log.New(opts.Log.With().Str("from", "fuse").Logger(), "", 0),
		PanicHandler: func(cause any) fuse.Status {
			opts.Guard.Fail(cause)
			return fuse.EIO
		},
	}
	fd, err := mount(dir, opts.Source, kernel)
	if err != nil {
		return nil, fmt.Errorf("mounting on %s: %w", dir, err)
	}
	a := &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), files: f, opts: opts,
		syncNames: kernel["dirsync"] || kernel["sync"], folders: newOpenFolders(),
	}
	s := &Server{adapter: a, dir: dir, done: make(chan struct{})}
	a.mounted, s.endRequests = context.WithCancel(opts.Guard.Context())
	var st unix.Stat_t
	if a.server, err = transport.NewServer(fd, a, fuseOpts); err == nil {
		go s.serve()
		err = unix.Stat(dir, &st)
	}
	if err != nil {
		s.endRequests()
		return nil, errors.Join(fmt.Errorf("mounting on %s: %w", dir, err), unmount(dir, unix.MNT_DETACH))
	}
	s.device = st.Dev
	// Only root may widen the kernel's read-ahead, and all works without.
	_ = writeSetting(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(st.Dev), unix.Minor(st.Dev)), readAhead>>10)
	declinePolling(dir)
	return s, nil
}

func (s *Server) serve() {
	defer close(s.done)
	if err := s.adapter.server.Serve(s.endRequests); err != nil {
		s.adapter.opts.Log.Error().Err(err).Msg("the connection to the kernel broke")
	}
}

// declinePolling has the kernel learn early that files cannot be polled. Should
// this process open one of them, Go would ask that while it holds up the very
// poller by which the question arrives.
func declinePolling(dir string) {
	if fd, err := unix.Open(filepath.Join(dir, reservedName), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		_ = unix.Close(fd)
	}
}

func writeSetting(path string, value int) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, value)
	return errors.Join(err, f.Close())
}

// Done returns a channel that is closed when the last request has been answered.
func (s *Server) Done() <-chan struct{} { return s.done }

// DropPages has the kernel forget the content of all files. It waits for the reads that are under way.
func (s *Server) DropPages() {
	for _, ino := range s.adapter.files.Referenced() {
		s.adapter.server.Invalidate(ino, 0, 0)
	}
}

// Unmount fails if the mount is in use. It tries a few times, since the kernel
// lets go of a closed file a moment late.
func (s *Server) Unmount() (err error) {
	const attempts = 8
	pauses := backoff.New(5*time.Millisecond, time.Second)
	for range attempts {
		if err = unmount(s.dir, 0); err == nil {
			return nil
		}
		select {
		case <-s.done:
			return nil
		case <-time.After(pauses.Next()):
		}
	}
	return err
}

// Abort detaches the mount, and cuts the connection if that is allowed.
func (s *Server) Abort() error {
	s.endRequests()
	err := unmount(s.dir, unix.MNT_DETACH|unix.MNT_FORCE)
	_ = writeSetting(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", unix.Minor(s.device)), 1) // for a user's own mount
	return err
}
