// Package mem allocates large buffers outside the Go heap. It knows nothing of
// what they hold.
//
// The collector lets garbage grow in proportion to the live heap, so a few
// segment buffers on the heap would double the daemon's memory. Buffers from
// here are reused while work goes on and returned to the system when it stops.
// Those that are idle add at most maxSpare to the most that was in use at once.
package mem

import (
	"fmt"
	"math/bits"
	"slices"
	"sync"
	"time"
)

const (
	// minMapped is the size below which the heap is cheaper than a mapping.
	minMapped = 256 << 10
	// idleTime is how long an unused buffer is kept.
	idleTime = 3 * time.Second
	// While unused buffers hold more than maxSpare, a new one takes the place of some of them.
	maxSpare = 16 << 20
)

type idleBuffer struct {
	buf   []byte
	since time.Time
}

var (
	mu       sync.Mutex   // guards the variables below
	idle     []idleBuffer // oldest first
	idleSize int
	sweeper  *time.Timer // nil while nothing is idle
)

// Get returns a buffer of the given length, with arbitrary contents.
func Get(size int) []byte {
	if size < minMapped {
		return make([]byte, size)
	}
	// Eight classes for each power of two waste at most an eighth.
	step := 1 << (bits.Len(uint(size)) - 4)
	class := (size + step - 1) / step * step
	if buf := reuse(class); buf != nil {
		return buf[:size]
	}
	buf, err := mapBuffer(class)
	if err != nil {
		panic(fmt.Sprintf("out of memory: mapping %d bytes: %v", class, err))
	}
	return buf[:size]
}

// reuse returns an idle buffer of a class. If there is none, it makes room for a new one.
func reuse(class int) []byte {
	mu.Lock()
	defer mu.Unlock()
	for i, b := range slices.Backward(idle) {
		if len(b.buf) == class {
			return take(i)
		}
	}
	for keep := max(maxSpare, idleSize-class); idleSize > keep; {
		unmapBuffer(take(0))
	}
	return nil
}

// take removes a buffer from the idle ones. mu is held.
func take(i int) []byte {
	buf := idle[i].buf
	idle, idleSize = slices.Delete(idle, i, i+1), idleSize-len(buf)
	return buf
}

// Put releases a buffer from Get. Nothing may use it afterwards.
func Put(buf []byte) {
	if cap(buf) < minMapped {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	idle, idleSize = append(idle, idleBuffer{buf[:cap(buf)], time.Now()}), idleSize+cap(buf)
	if sweeper == nil {
		sweeper = time.AfterFunc(idleTime, sweep)
	}
}

func sweep() {
	mu.Lock()
	defer mu.Unlock()
	for len(idle) > 0 && time.Since(idle[0].since) >= idleTime {
		unmapBuffer(take(0))
	}
	if len(idle) == 0 {
		sweeper = nil
		return
	}
	sweeper.Reset(idleTime / 2)
}
