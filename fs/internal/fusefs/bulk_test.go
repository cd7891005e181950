package fusefs

import (
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/fusedev"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

// writeRun makes writes of one size to file 1, and returns what was to be dropped.
func writeRun(b *bulkWrites, from, to, size uint64, now time.Time) (dropped []uint64) {
	for off := from; off < to; off += size {
		if drop, due := b.note(1, off, min(size, to-off), now); due {
			dropped = append(dropped, drop)
		}
	}
	return dropped
}

func TestAllButTheEndsOfARunIsDropped(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		start := rapid.Uint64Range(0, 1<<40).Draw(t, "start")
		end := start + rapid.Uint64Range(1, 200).Draw(t, "MiB")<<20
		size := rapid.Uint64Range(pageSize, fusedev.MaxTransfer).Draw(t, "size")
		var want []uint64
		for off := start / dropStep * dropStep; off+2*dropStep <= end; off += dropStep {
			if off >= start+bulkSize {
				want = append(want, off)
			}
		}
		if got := writeRun(new(bulkWrites), start, end, size, time.Now()); !slices.Equal(got, want) {
			t.Fatalf("dropped %v, want %v", got, want)
		}
	})
}

func TestWhatEndsARun(t *testing.T) {
	const half = 2 * bulkSize
	now := time.Now()
	others := func(n uint64) func(*bulkWrites) {
		return func(b *bulkWrites) {
			for i := range n {
				b.note(2+i, half, 1, now)
			}
		}
	}
	for name, c := range map[string]struct {
		between func(*bulkWrites)
		pause   time.Duration
		ends    bool
	}{
		"a short pause":          {others(0), bulkPause, false},
		"a long pause":           {others(0), bulkPause + 1, true},
		"a read":                 {func(b *bulkWrites) { b.end(1) }, 0, true},
		"a read of another file": {func(b *bulkWrites) { b.end(2) }, 0, false},
		"a write elsewhere":      {func(b *bulkWrites) { b.note(1, 0, 1, now) }, 0, true},
		"some other files":       {others(maxRuns - 1), 0, false},
		"too many other files":   {others(maxRuns), 0, true},
	} {
		var b bulkWrites
		writeRun(&b, 0, half, 1<<20, now)
		c.between(&b)
		dropped := writeRun(&b, half, half+bulkSize, 1<<20, now.Add(c.pause))
		if ended := len(dropped) == 0; ended != c.ends {
			t.Errorf("%s: the run ended: %v, want %v", name, ended, c.ends)
		}
	}
}
