package session

import (
	"context"
	"errors"
	"testing"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
)

func TestStopWork(t *testing.T) {
	s := &Session{}
	s.ctx, s.cancel = context.WithCancel(t.Context())
	var backgroundEnded bool
	s.Go(func(ctx context.Context) {
		<-ctx.Done()
		backgroundEnded = true
	})
	started, result := make(chan struct{}), make(chan error)
	go func() {
		result <- s.Do(t.Context(), func(ctx context.Context) error {
			close(started)
			<-ctx.Done()
			return ctx.Err()
		})
	}()
	<-started

	s.StopWork()
	if !backgroundEnded {
		t.Error("StopWork did not wait for the background work")
	}
	if err := <-result; !errors.Is(err, control.ErrGone) {
		t.Errorf("an interrupted request ended with %v, on which its client would not retry", err)
	}
	if err := s.Do(t.Context(), func(context.Context) error { return nil }); !errors.Is(err, control.ErrGone) {
		t.Errorf("a request after StopWork ended with %v", err)
	}
}
