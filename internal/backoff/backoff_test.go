package backoff

import (
	"testing"
	"time"
)

func TestPausesDoubleUpToTheLimit(t *testing.T) {
	exact, jittered := New(time.Second, 5*time.Second), Jittered(time.Second, 5*time.Second)
	for range 100 {
		for _, want := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second, 5 * time.Second, 5 * time.Second} {
			if got := exact.Next(); got != want {
				t.Fatalf("got a pause of %v, want %v", got, want)
			}
			if got := jittered.Next(); got < want/2 || got > want {
				t.Fatalf("got a pause of %v, want from half to all of %v", got, want)
			}
		}
		exact.Reset()
		jittered.Reset()
	}
}
