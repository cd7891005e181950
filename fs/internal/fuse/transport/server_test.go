package transport

import (
	"bytes"
	"encoding/binary"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	opWrite     = 16
	opInterrupt = 36
	stuckNode   = 7
)

// echoFS fills a read with the low byte of its offset, and counts that byte in
// a write. Both wait on stuckNode.
type echoFS struct {
	fuse.RawFileSystem
	stuck, release chan struct{}
}

func (fs *echoFS) wait(cancel <-chan struct{}, node uint64) fuse.Status {
	if node != stuckNode {
		return fuse.OK
	}
	fs.stuck <- struct{}{}
	select {
	case <-cancel:
		return fuse.EINTR
	case <-fs.release:
		return fuse.OK
	}
}

func (fs *echoFS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	for i := range buf {
		buf[i] = byte(in.Offset)
	}
	return fuse.ReadResultData(buf), fs.wait(cancel, in.NodeId)
}

func (fs *echoFS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	status := fs.wait(cancel, in.NodeId)
	return uint32(bytes.Count(data, []byte{byte(in.Offset)})), status
}

// A kernel speaks to a server over a socket, where a test can choose the order
// of requests and their callers. The tests of fuse have the real one.
type kernel struct {
	*testing.T
	*echoFS
	socket *os.File
	unique uint64
	ended  chan struct{}
	served chan error
}

func newKernel(t *testing.T) *kernel {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	k := &kernel{
		T: t, echoFS: &echoFS{fuse.NewDefaultRawFileSystem(), make(chan struct{}, 8), make(chan struct{})},
		socket: os.NewFile(uintptr(pair[0]), "kernel"), ended: make(chan struct{}), served: make(chan error, 1),
	}
	for _, fd := range pair { // the device never refuses an answer for lack of room
		k.check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 16<<20))
	}
	k.check(k.socket.SetDeadline(time.Now().Add(time.Minute)))
	s, err := NewServer(pair[1], k.echoFS, fuse.MountOptions{Logger: log.New(io.Discard, "", 0)})
	k.check(err)
	go func() { k.served <- s.Serve(func() { close(k.ended) }) }()
	t.Cleanup(func() { _ = k.socket.Close() })
	k.send(opInit, 0, 0, [16]uint32{7, 31})
	k.receive()
	return k
}

func (k *kernel) check(err error) {
	k.Helper()
	if err != nil {
		k.Fatal(err)
	}
}

func (k *kernel) send(op, pid uint32, node uint64, body ...any) (unique uint64) {
	k.Helper()
	k.unique++
	var message []byte
	for _, part := range append([]any{fuse.InHeader{Opcode: op, Unique: k.unique, NodeId: node, Caller: fuse.Caller{Pid: pid}}}, body...) {
		var err error
		message, err = binary.Append(message, binary.NativeEndian, part)
		k.check(err)
	}
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	_, err := k.socket.Write(message)
	k.check(err)
	return k.unique
}

// A transfer is the start of a read or write.
type transfer struct {
	Handle, Offset uint64
	Size           uint32
	_              [5]uint32
}

func (k *kernel) read(pid uint32, node uint64, fill byte, size int) uint64 {
	return k.send(opRead, pid, node, transfer{Offset: uint64(fill), Size: uint32(size)})
}

func (k *kernel) write(pid uint32, node uint64, fill byte, size int) uint64 {
	return k.send(opWrite, pid, node, transfer{Offset: uint64(fill), Size: uint32(size)}, bytes.Repeat([]byte{fill}, size))
}

func (k *kernel) receive() (header fuse.OutHeader, body []byte) {
	k.Helper()
	buf := make([]byte, 256<<10)
	n, err := k.socket.Read(buf)
	k.check(err)
	_, err = binary.Decode(buf[:n], binary.NativeEndian, &header)
	k.check(err)
	if int(header.Length) != n {
		k.Fatalf("an answer of %d bytes claims %d", n, header.Length)
	}
	return header, buf[outHeaderSize:n]
}

func (k *kernel) expect(unique uint64, status fuse.Status) (body []byte) {
	k.Helper()
	header, body := k.receive()
	if header.Unique != unique || header.Status != -int32(status) {
		k.Fatalf("request %d got status %d, want request %d to get %v", header.Unique, header.Status, unique, status)
	}
	return body
}

// stickListener makes a write that the listener itself answers, and that waits.
func (k *kernel) stickListener(size int) uint64 {
	k.expect(k.write(1, 1, 0, 1), fuse.OK)
	defer func() { <-k.stuck }()
	return k.write(1, stuckNode, 'x', size)
}

func TestEachRequestGetsItsOwnAnswer(t *testing.T) {
	k, random := newKernel(t), rand.New(rand.NewPCG(1, 2))
	sizes := []int{1, 4096, smallTransfer - 80, smallTransfer, smallTransfer + 1, 2 * smallTransfer}
	for range 300 {
		want := map[uint64][]byte{}
		for range 1 + random.IntN(8) {
			pid, fill, size := random.Uint32N(3), byte(random.Uint32()), sizes[random.IntN(len(sizes))]
			if random.IntN(2) == 0 {
				want[k.read(pid, 1, fill, size)] = bytes.Repeat([]byte{fill}, size)
			} else {
				want[k.write(pid, 1, fill, size)], _ = binary.Append(nil, binary.NativeEndian, fuse.WriteOut{Size: uint32(size)})
			}
		}
		for len(want) > 0 {
			header, body := k.receive()
			if header.Status != 0 || !bytes.Equal(body, want[header.Unique]) {
				t.Fatalf("request %d got status %d and %.8x, want %.8x", header.Unique, header.Status, body, want[header.Unique])
			}
			delete(want, header.Unique)
		}
	}
}

func TestStuckAnswerHoldsUpNoOther(t *testing.T) {
	k := newKernel(t)
	const size = 2 * smallTransfer
	stuck := k.stickListener(size)
	for pid := range uint32(3) {
		k.expect(k.write(pid, 1, 'y', size), fuse.OK)
	}
	close(k.release)
	if kept := binary.NativeEndian.Uint32(k.expect(stuck, fuse.OK)); kept != size {
		t.Errorf("%d of the waiting write's %d bytes were left alone", kept, size)
	}
	k.expect(k.write(1, 1, 0, 1), fuse.OK)
}

func TestInterruptReachesStuckAnswer(t *testing.T) {
	k := newKernel(t)
	stuck := k.stickListener(1)
	k.send(opInterrupt, 0, 0, stuck)
	k.expect(stuck, fuse.EINTR)
}

func TestRequestThatCannotBeAnsweredGetsAnError(t *testing.T) {
	k := newKernel(t)
	k.expect(k.read(1, 1, 0, 2*MaxTransfer), fuse.EIO)
}

func TestServeOutlastsItsAnswers(t *testing.T) {
	k := newKernel(t)
	stuck := k.stickListener(1)
	_, err := k.socket.WriteString("short")
	k.check(err)
	<-k.ended
	var released atomic.Bool
	time.AfterFunc(5*watchdogInterval, func() {
		released.Store(true)
		close(k.release)
	})
	if err := <-k.served; err == nil || !strings.Contains(err.Error(), "5 bytes") || !released.Load() {
		t.Errorf("Serve returned %v, and had waited: %t", err, released.Load())
	}
	k.expect(stuck, fuse.OK)
}
