package dir_test

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/dir"
	"github.com/porfs/porfs/backend/internal/objname"
	"github.com/porfs/porfs/backend/internal/storetest"
)

func TestConforms(t *testing.T) {
	storetest.Run(t, func(t *testing.T) backend.Store { return dir.New(t.TempDir()) })
	storetest.CreateRace(t, dir.New(t.TempDir()))
}

// A disk that is not mounted must not pass for a store that has lost everything.
func TestMissingDirectoryIsNotDamage(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "store")
	s := dir.New(path)
	_, readErr := s.Read(ctx, "a", 0, make([]byte, 1))
	for _, err := range []error{readErr, s.Put(ctx, "a", nil), s.Delete(ctx, "a"), s.List(ctx, "", "", nil)} {
		storetest.Is(t, err, backend.ErrNoStore)
		storetest.Says(t, err, path, "mounted")
	}
	storetest.Check(t, os.Mkdir(path, 0o700))
	storetest.Check(t, s.Put(ctx, "a", nil))
}

func TestOnlyRegularFilesAreObjects(t *testing.T) {
	path, outside := t.TempDir(), t.TempDir()
	secret := filepath.Join(outside, "secret")
	storetest.Check(t, os.WriteFile(secret, []byte("kept"), 0o600))
	storetest.Check(t, os.Symlink(secret, filepath.Join(path, "link")))
	storetest.Check(t, os.Symlink(outside, filepath.Join(path, "folder")))
	storetest.Check(t, syscall.Mkfifo(filepath.Join(path, "fifo"), 0o600))
	s := dir.New(path)

	if got := storetest.Names(t, s, "", ""); got != nil {
		t.Errorf("listed %q", got)
	}
	for _, name := range []string{"link", "fifo"} {
		_, err := s.Read(t.Context(), name, 0, make([]byte, 4))
		storetest.Is(t, err, backend.ErrNotFound)
		storetest.Check(t, s.Put(t.Context(), name, []byte("repaired")))
		storetest.Want(t, s, name, []byte("repaired"))
	}
	storetest.Says(t, s.Put(t.Context(), "folder/secret", nil), "folder/secret")
	storetest.Says(t, s.Delete(t.Context(), "folder/secret"), "folder/secret")
	storetest.Want(t, dir.New(outside), "secret", []byte("kept"))
}

func TestCrashedWritesAreHiddenThenSwept(t *testing.T) {
	path := t.TempDir()
	for name, age := range map[string]time.Duration{"old": 2 * time.Hour, "recent": time.Minute} {
		file := filepath.Join(path, objname.TempPrefix+name)
		storetest.Check(t, os.WriteFile(file, nil, 0o600))
		storetest.Check(t, os.Chtimes(file, time.Time{}, time.Now().Add(-age)))
	}
	s := dir.New(path)
	storetest.Check(t, s.Create(t.Context(), "a", nil))
	if got := storetest.Names(t, s, "", ""); !slices.Equal(got, []string{"a"}) {
		t.Errorf("listed %q", got)
	}
	if left, _ := filepath.Glob(filepath.Join(path, objname.TempPrefix+"*")); len(left) != 1 || filepath.Base(left[0]) != objname.TempPrefix+"recent" {
		t.Errorf("temporary files left: %q", left)
	}
}
