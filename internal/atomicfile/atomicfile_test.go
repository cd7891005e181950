package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func wantOnly(t *testing.T, path, content string) {
	t.Helper()
	entries, _ := os.ReadDir(filepath.Dir(path))
	data, err := os.ReadFile(path)
	if err != nil || string(data) != content || len(entries) != 1 {
		t.Fatalf("the folder holds %v, and the file %q (%v); want only the file, with %q", entries, data, err, content)
	}
}

func TestFailedWriteKeepsTheOldFile(t *testing.T) {
	path, failure := filepath.Join(t.TempDir(), "file"), errors.New("the disk is full")
	if err := Write(path, []byte("old")); err != nil {
		t.Fatal(err)
	}
	err := WriteFunc(path, func(f *os.File) error {
		_, _ = f.WriteString("half")
		return failure
	})
	if !errors.Is(err, failure) {
		t.Fatalf("got %v, want %v", err, failure)
	}
	wantOnly(t, path, "old")
	if info, _ := os.Stat(path); info.Mode() != 0o600 {
		t.Errorf("the mode is %v", info.Mode())
	}
}

func TestLeftoversOfACrashAreRemoved(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	var temp string
	err := WriteFunc(path, func(f *os.File) error {
		temp = f.Name()
		return nil
	})
	if err := errors.Join(err, os.WriteFile(temp, []byte("half"), 0o600), RemoveLeftovers(path)); err != nil {
		t.Fatal(err)
	}
	wantOnly(t, path, "")
}
