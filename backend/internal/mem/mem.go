// Package mem allocates large buffers outside the Go heap. It knows nothing of
// what they hold.
//
// The collector lets garbage grow in proportion to the live heap, so a few
// segment buffers on the heap would double the daemon's memory. Buffers from
// here are reused while work goes on and returned to the system when it stops.
package mem

import (
	"fmt"
	"math/bits"
	"sync"
	"time"
)

const (
	// minMapped is the size below which the heap is cheaper than a mapping.
	minMapped = 256 << 10
	// idleTime is how long an unused buffer is kept.
	idleTime = 3 * time.Second
)

type idleBuffer struct {
	buf   []byte
	since time.Time
}

var (
	mu      sync.Mutex
	idle    = map[int][]idleBuffer{} // guarded by mu; by capacity, oldest first
	sweeper *time.Timer              // guarded by mu; nil while nothing is idle
)

// Get returns a buffer of the given length, with arbitrary contents.
func Get(size int) []byte {
	if size < minMapped {
		return make([]byte, size)
	}
	// Eight classes for each power of two waste at most an eighth.
	step := 1 << (bits.Len(uint(size)) - 4)
	class := (size + step - 1) / step * step

	mu.Lock()
	if list := idle[class]; len(list) > 0 {
		buf := list[len(list)-1].buf
		idle[class] = list[:len(list)-1]
		mu.Unlock()
		return buf[:size]
	}
	mu.Unlock()

	buf, err := mapBuffer(class)
	if err != nil {
		panic(fmt.Sprintf("out of memory: mapping %d bytes: %v", class, err))
	}
	return buf[:size]
}

// Put releases a buffer from Get. Nothing may use it afterwards.
func Put(buf []byte) {
	if cap(buf) < minMapped {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	idle[cap(buf)] = append(idle[cap(buf)], idleBuffer{buf[:cap(buf)], time.Now()})
	if sweeper == nil {
		sweeper = time.AfterFunc(idleTime, sweep)
	}
}

func sweep() {
	mu.Lock()
	defer mu.Unlock()
	for class, list := range idle {
		for len(list) > 0 && time.Since(list[0].since) >= idleTime {
			unmapBuffer(list[0].buf)
			list = list[1:]
		}
		idle[class] = list
		if len(list) == 0 {
			delete(idle, class)
		}
	}
	if len(idle) == 0 {
		sweeper = nil
		return
	}
	sweeper.Reset(idleTime / 2)
}
