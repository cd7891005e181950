package fs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// walkDisk calls fn for a folder and all below it. What vanishes meanwhile is left out.
func walkDisk(disk vfs.FS, path string, fn func(path string, isDir bool)) {
	info, err := disk.Stat(path)
	if err != nil {
		return
	}
	fn(path, info.IsDir())
	if info.IsDir() {
		names, _ := disk.List(path)
		slices.Sort(names)
		for _, name := range names {
			walkDisk(disk, disk.PathJoin(path, name), fn)
		}
	}
}

// syncDisk does what sync(1) does, without a word to the volume.
func syncDisk(disk vfs.FS) {
	walkDisk(disk, "/", func(path string, _ bool) {
		if f, err := disk.Open(path); err == nil {
			_, _ = f.Sync(), f.Close() // it is in memory
		}
	})
}

// editSpool passes each file of a spool that holds some bytes to edit, with their
// offset, and writes the result over it. It reports whether there was such a file.
func editSpool(t testing.TB, disk vfs.FS, wanted string, edit func(data []byte, at int) []byte) (found bool) {
	return editLocal(t, disk, "spool", wanted, edit)
}

// editLocal is editSpool for any folder beside the database.
func editLocal(t testing.TB, disk vfs.FS, folder, wanted string, edit func(data []byte, at int) []byte) (found bool) {
	walkDisk(disk, "/", func(path string, isDir bool) {
		if isDir || !strings.Contains(path, "/local/"+folder+"/") {
			return
		}
		f, err := disk.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
		must(t, err)
		data, err := io.ReadAll(f)
		must(t, err)
		if at := bytes.Index(data, []byte(wanted)); at >= 0 {
			edited := edit(data, at)
			if len(edited) < len(data) {
				must(t, f.Close())
				f, err = disk.Create(path, vfs.WriteCategoryUnspecified)
				must(t, err)
			}
			_, err = f.WriteAt(edited, 0)
			must(t, errors.Join(err, f.Sync()))
			found = true
		}
		must(t, f.Close())
	})
	return found
}

func flipBit(data []byte, at int) []byte { data[at] ^= 1; return data }

func zeroSector(data []byte, at int) []byte {
	clear(data[at/512*512 : min(len(data), at/512*512+512)])
	return data
}

func cutShort(data []byte, at int) []byte { return data[:at] }

// writeThree writes three files whose ends share pages of the spool.
func writeThree(s *session) content {
	rng, files := newRand(1), content{}
	for _, name := range []string{"a", "b", "c"} {
		files[name] = noise(rng, 10_000, false)
		must(s.t, s.WriteFile(name, []byte(files[name])))
	}
	return files
}

// wantLost checks that a session gives an error for one file and names it, and has the others.
func (s *session) wantLost(files content, lost string) {
	s.t.Helper()
	for name, want := range files {
		if got, err := s.ReadFile(name); name == lost && !errors.Is(err, space.ErrUnplaced) || name != lost && string(got) != want {
			s.t.Fatalf("%s reads as %d bytes: %v", name, len(got), err)
		}
	}
	if named, _, err := s.Unplaced(); err != nil || !slices.Equal(named, []string{"/" + lost}) {
		s.t.Fatalf("%q are named as lost: %v", named, err)
	}
}

func TestBytesThatChangeInTheSpoolAreLost(t *testing.T) {
	for name, c := range map[string]struct {
		edit         func([]byte, int) []byte
		file         string
		at           int
		fsync, crash bool
	}{
		"while mounted":             {flipBit, "b", 5000, false, false},
		"beside another file":       {flipBit, "b", 0, true, true},
		"that only the log names":   {flipBit, "b", 9980, false, true},
		"to zeros, after an fsync":  {zeroSector, "b", 5000, true, true},
		"cut short, after an fsync": {cutShort, "c", 5000, true, true},
	} {
		for _, readFirst := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", read first: ", readFirst), func(t *testing.T) {
				w := smallWorld(t)
				m := w.machine()
				s := m.write()
				files := writeThree(s)
				if c.fsync {
					must(t, s.files.Fsync(s.ctx))
				}
				if c.crash {
					s.crash()
				}
				if !editSpool(t, m.disk, files[c.file][c.at:][:16], c.edit) {
					t.Fatal("the bytes are not in the spool")
				}
				if c.crash {
					s = m.write()
				}
				if readFirst {
					s.wantLost(files, c.file)
				}
				wantIs(t, s.Sync(t.Context()), commit.ErrSpoolGap)
				s.wantLost(files, c.file)
				s.close()
				w.machine().open(Options{}).wantLost(files, c.file)
			})
		}
	}
}

func TestRecoveryEndsAtDataThatMissedTheDisk(t *testing.T) {
	for _, tear := range []func([]byte, int) []byte{zeroSector, cutShort} {
		w := smallWorld(t)
		m := w.machine()
		s := m.write()
		files := writeThree(s)
		s.crash()
		editSpool(t, m.disk, files["b"][5000:][:16], tear)
		want := content{"a": files["a"]}
		m.write().want(want).crash()
		m.write().want(want).close()
		w.wantRecovered(want)
	}
}

// asByTheRelease leaves the database as a release without a log would after a head of its own.
func (s *session) asByTheRelease() {
	record, err := json.Marshal(s.Head())
	must(s.t, errors.Join(err, s.local.DB.Apply([]meta.Change{{Key: meta.Local.Key() + "head", Value: record}}, nil)))
}

func TestLogIsDroppedOnceAnEarlierReleaseHasWritten(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write().put("a", "committed")
	s.asByTheRelease()
	must(t, s.WriteFile("b", []byte("only in the log")))
	s.crash()
	s = m.write().want(content{"a": "committed"})
	must(t, s.WriteFile("c", []byte("logged again")))
	s.crash()
	m.write().want(content{"a": "committed", "c": "logged again"})
}

func TestLogOfANewerVersionIsRefused(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write()
	must(t, s.WriteFile("a", []byte("alpha")))
	s.crash()
	walkDisk(m.disk, s.local.Disk.Path("log"), func(path string, isDir bool) {
		if !isDir {
			f, err := m.disk.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
			must(t, err)
			_, err = f.WriteAt([]byte{2}, int64(len("porfslog")))
			must(t, errors.Join(err, f.Close()))
		}
	})
	wantIs(t, m.refuses(Options{Mode: Write}, "version 2"), anchor.ErrNewerFormat)
}

func TestLocalStateShrinksAgain(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	m := smallWorld(t).machine()
	s := m.write()
	for i := range 20_000 {
		must(t, s.WriteFile(fmt.Sprint(i%100), []byte("x")))
	}
	s.sync()
	if names, err := m.disk.List(s.local.Disk.Path("log")); err != nil || len(names) > 1 {
		t.Errorf("after a sync the log has the files %q: %v", names, err)
	}
	must(t, s.view(func(r meta.Reader) error {
		return r.Scan(meta.Checksums.Key(), meta.Checksums.Next(), func(key string, _ []byte) error { return fmt.Errorf("checksums stay at %x", key) })
	}))
	s.close()
	if names, err := m.disk.List(s.local.Disk.Path("log")); len(names) > 0 || err != nil && !errors.Is(err, os.ErrNotExist) {
		t.Errorf("after closing the log has the files %q: %v", names, err)
	}
}

// Room comes back a whole file at a time, and each of these writes fills the spool.
func TestNoWriterWaitsForGoodOnASmallSpool(t *testing.T) {
	w := smallWorld(t)
	s := w.machine().open(Options{Mode: Write, SpoolSize: 4096, timeout: time.Minute}).put("huge", "")
	for range 3 {
		_, err := s.files.Write(t.Context(), s.inode("huge"), 1<<63, make([]byte, 4096))
		wantIs(t, err, syscall.EFBIG)
	}
	var writers sync.WaitGroup
	want := content{"huge": ""}
	for n := range 4 {
		want[fmt.Sprint(n)] = noise(newRand(n), 4096, false)
	}
	for name, data := range want {
		writers.Go(func() {
			for range 10 {
				if err := s.WriteFile(name, []byte(data)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	s.close()
	w.wantRecovered(want)
}

// A reader that has listed the stores would otherwise stay healthy.
func TestReaderLearnsOfDataThatItsWriterLost(t *testing.T) {
	for _, checkpoint := range []bool{false, true} {
		w := smallWorld(t)
		m := w.machine()
		s, reader := m.write(), w.machine().open(Options{Mode: Follow})
		s.put("sound", "of no concern").sync()
		must(t, reader.Refresh(t.Context()))
		before := reader.Standing().Setbacks
		s.put("sound", "nor is this").sync()
		must(t, reader.Refresh(t.Context()))
		if reader.Standing().Setbacks != before {
			t.Fatal("a sound head voids the reader's listing")
		}
		editSpool(t, m.disk, writeThree(s)["b"][:16], flipBit)
		if checkpoint {
			must(t, s.writer.Committer.Checkpoint(t.Context(), nil))
		}
		wantIs(t, s.Sync(t.Context()), commit.ErrSpoolGap)
		must(t, reader.Refresh(t.Context()))
		if reader.Standing().Setbacks == before {
			t.Errorf("with a checkpoint %v, the reader's listing still counts", checkpoint)
		}
	}
}

// A filesystem may record a file's new size before the bytes that were added to its last sector.
func TestTornAppendSparesWhatWasSynced(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write().put("a", "synced")
	_, err := s.files.Append(t.Context(), s.inode("a"), []byte("and more"))
	must(t, err)
	s.crash()
	editSpool(t, m.disk, "and more", func(data []byte, at int) []byte { clear(data[at:]); return data })
	m.write().want(content{"a": "synced"})
}

func TestDamageToCommittedRecordsDoesNotEndTheLog(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write().put("committed", "alpha")
	must(t, s.WriteFile("logged", []byte("beta")))
	s.crash()
	if !editLocal(t, m.disk, "log", "committed", flipBit) {
		t.Fatal("the name is not in the log")
	}
	m.write().want(content{"committed": "alpha", "logged": "beta"})
}
