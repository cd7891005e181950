package schedule

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

// Whatever the ages to begin with, spread meets every deadline that can be met,
// and settles to one test of each segment in a cycle.
func TestSpreadMeetsDeadlines(t *testing.T) {
	const cycle = 1000 * time.Minute
	rapid.Check(t, func(t *rapid.T) {
		var segments []time.Duration
		for _, minutes := range rapid.SliceOfN(rapid.IntRange(0, 1000), 1, 30).Draw(t, "ages") {
			segments = append(segments, time.Duration(minutes)*time.Minute)
		}
		tests := 0
		for now := time.Duration(0); now < 5*cycle; {
			count, wait := spread(segments, cycle)
			if count == 0 && wait <= 0 {
				t.Fatal("nothing is due, and there is no wait")
			}
			wait = max(wait, 0)
			for i := range segments {
				if segments[i] += wait; segments[i] > cycle {
					t.Fatalf("a segment is %v old", segments[i])
				}
				if i >= len(segments)-count {
					segments[i] = 0
				}
			}
			now, tests = now+wait, tests+count
		}
		if tests > 6*len(segments)+1 {
			t.Fatalf("%d tests of %d segments in 5 cycles", tests, len(segments))
		}
	})
}
