package mem

import (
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
		if len(idle) != 0 || sweeper != nil {
			t.Errorf("%d sizes of buffer are still held", len(idle))
		}
	})
}
