package mem

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"
)

func TestBuffersAreReusedThenReturned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, size := range []int{minMapped, minMapped + 1, 1<<20 - 1, 5_000_000} {
			a, b := Get(size), Get(size)
			if len(a) != size || cap(a) > size+size/8 || &a[0] == &b[0] {
				t.Fatalf("asked twice for %d bytes, got %d of %d at %p and %p", size, len(a), cap(a), a, b)
			}
			Put(a[:1])
			again := Get(size)
			if &again[0] != &a[0] || len(again) != size {
				t.Errorf("a buffer of %d bytes was not reused", size)
			}
			Put(again)
			Put(b)
		}
		Put(Get(100))
		time.Sleep(2 * idleTime)
		mu.Lock()
		defer mu.Unlock()
		if len(idle) != 0 || idleSize != 0 || sweeper != nil {
			t.Errorf("%d buffers with %d bytes are still held", len(idle), idleSize)
		}
	})
}

func TestIdleBuffersAddLittleToThePeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		var held [][]byte
		inUse, peak := 0, 0
		for range 2000 {
			if len(held) < 8 && random.IntN(2) == 0 {
				held = append(held, Get(minMapped+random.IntN(minMapped<<random.IntN(9))))
				inUse += cap(held[len(held)-1])
			} else if len(held) > 0 {
				Put(held[0])
				inUse, held = inUse-cap(held[0]), held[1:]
			}
			if peak = max(peak, inUse); inUse+idleSize > peak+maxSpare {
				t.Errorf("%d bytes are mapped, and at most %d were ever in use", inUse+idleSize, peak)
				break
			}
		}
		for _, buf := range held {
			Put(buf)
		}
		time.Sleep(2 * idleTime)
	})
}
