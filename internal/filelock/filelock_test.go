package filelock

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestLockHasOneHolder(t *testing.T) {
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "missing")} {
		first, err := Wait(path)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Try(path); !errors.Is(err, ErrHeld) {
			t.Fatalf("a second holder of %s got %v", path, err)
		}
		first.Release()
		second, err := Try(path)
		if err != nil {
			t.Fatalf("after a release of %s: %v", path, err)
		}
		second.Release()
	}
}
