package ctxsync

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestWaitsEndWithTheCauseOfTheirContext(t *testing.T) {
	var m Mutex
	if err := m.Lock(t.Context()); err != nil || m.TryLock() {
		t.Fatalf("a new mutex was not taken exactly once: %v", err)
	}
	cause := errors.New("the user gave up")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	for _, err := range []error{m.Lock(ctx), Sleep(ctx, time.Hour)} {
		if !errors.Is(err, cause) {
			t.Errorf("got %v, want %v", err, cause)
		}
	}
	m.Unlock()
	if !m.TryLock() {
		t.Error("the mutex is held after Unlock")
	}
}
