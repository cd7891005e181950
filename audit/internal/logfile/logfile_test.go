package logfile

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

type failer interface{ Fatal(...any) }

func open(t failer, dir string) (f *File, entries [][]byte, intact bool) {
	f, intact, err := Open(dir, func(entry []byte) error {
		entries = append(entries, bytes.Clone(entry))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return f, entries, intact
}

func syncAndClose(t failer, f *File, all [][]byte) {
	if err := f.Sync(slices.Values(all)); err != nil {
		t.Fatal(err)
	}
	if err := f.Close(); err != nil {
		t.Fatal(err)
	}
}

func TestTornFileGivesAPrefixAndHeals(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "log")
	rapid.Check(t, func(t *rapid.T) {
		_ = os.Remove(path)
		want := rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 1, 20), 1, 8).Draw(t, "entries")
		f, _, _ := open(t, dir)
		syncAndClose(t, f, want[:1])
		f, _, _ = open(t, dir)
		for _, entry := range want[1:] {
			f.Append(entry)
		}
		syncAndClose(t, f, nil)
		size := rapid.Int64Range(0, f.size).Draw(t, "size")
		if err := os.Truncate(path, size); err != nil {
			t.Fatal(err)
		}
		whole := size == f.size

		f, got, intact := open(t, dir)
		if !slices.EqualFunc(got, want[:len(got)], bytes.Equal) || whole && (!intact || len(got) < len(want)) {
			t.Fatalf("got %q", got)
		}
		want = append(got, []byte("more"))
		f.Append([]byte("more"))
		syncAndClose(t, f, want)
		f, got, intact = open(t, dir)
		defer f.Close()
		if !intact || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("after healing, got %q", got)
		}
	})
}

func TestFailedAppendIsMadeGood(t *testing.T) {
	dir := t.TempDir()
	f, _, _ := open(t, dir)
	if err := f.Sync(slices.Values([][]byte{})); err != nil {
		t.Fatal(err)
	}
	_ = f.file.Close() // every write now fails, as on a full disk
	f.Append([]byte("entry"))
	syncAndClose(t, f, [][]byte{[]byte("entry")})
	f, got, intact := open(t, dir)
	defer f.Close()
	if !intact || len(got) != 1 {
		t.Errorf("got %q", got)
	}
}
