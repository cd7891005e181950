package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// spinTime is how long the listener polls for a program's next request, if
// the last came and was answered within three times that.
const spinTime = 100 * time.Microsecond

// A Server answers the requests of one mount.
//
// One goroutine listens. While a single thread makes one request after another,
// the listener answers them itself. All others get a goroutine each.
type Server struct {
	device   *device
	protocol *fuse.ProtocolServer
	log      *log.Logger
	watchdog watchdog
	running  sync.WaitGroup
	ended    chan error

	answering atomic.Int32 // requests that have been read and not answered
}

// NewServer takes over an open /dev/fuse that has been mounted, even if it fails.
func NewServer(fd int, fs fuse.RawFileSystem, opts fuse.MountOptions) (*Server, error) {
	d, err := newDevice(fd)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("preparing /dev/fuse: %w", err), unix.Close(fd))
	}
	opts.MaxWrite = MaxTransfer
	s := &Server{device: d, protocol: fuse.NewProtocolServer(fs, &opts), log: opts.Logger, ended: make(chan error)}
	s.watchdog.replace = func() { s.running.Go(s.listen) }
	return s, nil
}

// Serve calls ended once no more requests can come, and returns when the last
// has been answered. The error is nil after an unmount.
func (s *Server) Serve(ended func()) error {
	s.running.Go(s.listen)
	err := <-s.ended
	ended()
	s.running.Wait()
	if errors.Is(err, errUnmounted) {
		err = nil
	}
	return errors.Join(err, s.device.close())
}

func (s *Server) listen() {
	buf := getBuffer(MaxTransfer)
	defer func() { putBuffer(buf) }()
	var (
		caller    uint32 // 0 for the kernel, and for threads that it cannot name
		spin      time.Duration
		spareCore = runtime.GOMAXPROCS(0) > 1
	)
	for {
		start := time.Now()
		n, err := s.device.read(buf, spin)
		if err == nil && n < inHeaderSize {
			err = fmt.Errorf("a request of %d bytes", n)
		}
		if err != nil {
			s.ended <- err
			return
		}
		r := request(buf[:n])
		if !r.blocksListener() {
			last := caller
			caller, spin = r.header().Pid, spinTime
			if caller == 0 || caller != last || !s.suitsListener(r) {
				buf, spin = s.handOff(r), 0
				continue
			}
		}
		s.answering.Add(1)
		if replaced := s.watchdog.during(func() { s.answer(r) }); replaced {
			return
		}
		if !spareCore || time.Since(start) > 3*spinTime {
			spin = 0
		}
	}
}

// suitsListener reports whether a lone thread's request is best answered on
// the spot. Reads that the kernel makes ahead must overlap.
func (s *Server) suitsListener(r request) bool {
	if r.header().Opcode == opRead {
		return s.answering.Load() == 0 && !s.device.pending()
	}
	return !r.usuallyWaits()
}

// handOff has a request answered elsewhere, and returns a buffer for the next.
func (s *Server) handOff(r request) (next []byte) {
	if len(r) <= smallTransfer {
		next, r = r[:cap(r)], append(getBuffer(len(r))[:0], r...)
	} else {
		next = getBuffer(MaxTransfer)
	}
	s.answering.Add(1)
	s.running.Go(func() {
		defer putBuffer(r)
		s.answer(r)
	})
	return next
}

func (s *Server) answer(r request) {
	buf := getBuffer(r.answerData())
	defer putBuffer(buf)
	n, status := s.protocol.HandleRequest([][]byte{r}, [][]byte{buf})
	s.answering.Add(-1) // before the caller can ask again
	if !status.Ok() {   // go-fuse has logged why, and the caller must not be left waiting
		n, _ = binary.Encode(buf, binary.NativeEndian, fuse.OutHeader{Length: outHeaderSize, Status: -int32(status), Unique: r.header().Unique})
	}
	if n == 0 {
		return
	}
	if err := s.device.answer(buf[:n]); err != nil {
		s.log.Printf("the kernel refused the answer to operation %d: %v", r.header().Opcode, err)
	}
}

// Invalidate has the kernel drop a file's attributes and, unless off is
// negative, its pages from there on: length bytes, or with 0 all. Changed pages
// are written first.
func (s *Server) Invalidate(ino uint64, off, length int64) {
	body := fuse.NotifyInvalInodeOut{Ino: ino, Off: off, Length: length}
	message, _ := binary.Append(nil, binary.NativeEndian, struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}{fuse.OutHeader{Length: outHeaderSize + uint32(binary.Size(body)), Status: -fuse.NOTIFY_INVAL_INODE}, body})
	_ = s.device.notify(message) // it fails if the kernel holds nothing of the file
}

// InvalidateLater is Invalidate of all pages, for a request that the kernel holds some of them for.
func (s *Server) InvalidateLater(ino uint64) { s.running.Go(func() { s.Invalidate(ino, 0, 0) }) }
