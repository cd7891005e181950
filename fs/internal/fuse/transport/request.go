package transport

import (
	"sync"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// MaxTransfer is the most data in one request or answer.
const MaxTransfer = 1 << 20

// The operations that get special treatment, from linux/fuse.h.
const (
	opForget      = 2
	opRead        = 15
	opFsync       = 20
	opInit        = 26
	opReadDir     = 28
	opFsyncDir    = 30
	opBatchForget = 42
	opReadDirPlus = 44
	opLseek       = 46
)

const (
	inHeaderSize  = int(unsafe.Sizeof(fuse.InHeader{}))
	outHeaderSize = uint32(unsafe.Sizeof(fuse.OutHeader{}))
)

// A request is a message from the kernel, at least a header long.
type request []byte

func (r request) header() *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&r[0])) }

// blocksListener reports whether no further request should be taken meanwhile.
// The kernel does not wait for a forget, and could bury us in them.
func (r request) blocksListener() bool {
	op := r.header().Opcode
	return op == opInit || op == opForget || op == opBatchForget
}

// usuallyWaits reports whether the answer tends to need a disk's flush, or
// further requests.
func (r request) usuallyWaits() bool {
	op := r.header().Opcode
	return op == opFsync || op == opFsyncDir || op == opLseek
}

// answerData returns a bound on the data in the answer.
func (r request) answerData() int {
	if op := r.header().Opcode; op == opRead || op == opReadDir || op == opReadDirPlus {
		return int((*fuse.ReadIn)(unsafe.Pointer(&r[0])).Size)
	}
	return smallTransfer
}

const (
	// smallTransfer covers all but reads, listings and writes. It is the
	// longest value of an extended attribute.
	smallTransfer = 64 << 10
	headroom      = 4 << 10
)

// Buffers come in two sizes, so that many small requests can wait at once.
var (
	smallBuffers = sync.Pool{New: func() any { return new([smallTransfer + headroom]byte) }}
	largeBuffers = sync.Pool{New: func() any { return new([MaxTransfer + headroom]byte) }}
)

// getBuffer returns a buffer for some data and its headers.
func getBuffer(data int) []byte {
	if data <= smallTransfer {
		return smallBuffers.Get().(*[smallTransfer + headroom]byte)[:]
	}
	return largeBuffers.Get().(*[MaxTransfer + headroom]byte)[:]
}

func putBuffer(buf []byte) {
	if buf = buf[:cap(buf)]; len(buf) == smallTransfer+headroom {
		smallBuffers.Put((*[smallTransfer + headroom]byte)(buf))
	} else {
		largeBuffers.Put((*[MaxTransfer + headroom]byte)(buf))
	}
}
