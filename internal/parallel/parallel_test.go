package parallel

import (
	"errors"
	"strings"
	"testing"
)

func TestFirstErrorEndsTheOtherParts(t *testing.T) {
	g, ctx := WithContext(t.Context())
	first := errors.New("first")
	g.Go(func() error {
		<-ctx.Done()
		return ctx.Err()
	})
	g.Go(func() error { return first })
	if err := g.Wait(); !errors.Is(err, first) {
		t.Errorf("got %v, want %v", err, first)
	}
}

func buggyPart() { panic("a bug") }

func TestPanicGoesOnInWait(t *testing.T) {
	var g Group
	g.Go(func() {})
	g.Go(buggyPart)
	if p := Catch(g.Wait); p == nil || !strings.Contains(p.Error(), "a bug") || !strings.Contains(p.Error(), "buggyPart") {
		t.Errorf("got %v, want the panic with its stack", p)
	}
}
