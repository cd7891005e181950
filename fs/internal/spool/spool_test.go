package spool

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fixture"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

func open(t fixture.T, fs vfs.FS, end uint64) *Spool {
	s, err := Open(disk.New(fs, "/"), end)
	fixture.Must(t, err)
	return s
}

type write struct {
	addr, owner uint64
	data        []byte
	mayBeLost   bool // a byte of its owner has changed within its pages
}

// rows stands for the database.
type rows map[string][]byte

func (r rows) Get(key string) ([]byte, error) { return r[key], nil }

func (r rows) Scan(_, _ string, fn func(string, []byte) error) (err error) {
	for _, key := range slices.Sorted(maps.Keys(r)) {
		err = errors.Join(err, fn(key, r[key]))
	}
	return err
}

// flip changes one bit of a write, and returns its address.
func flip(t *rapid.T, s *Spool, w write) uint64 {
	at := rapid.IntRange(0, len(w.data)-1).Draw(t, "at")
	addr := w.addr + uint64(at)
	base := s.fileOf(addr).base
	f, err := s.disk.OpenReadWrite(s.path(base), vfs.WriteCategoryUnspecified)
	fixture.Must(t, err)
	_, err = f.WriteAt([]byte{w.data[at] ^ 1}, int64(addr-base))
	fixture.Must(t, errors.Join(err, f.Close()))
	return addr
}

func (w write) end() uint64 { return w.addr + uint64(len(w.data)) }

func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		fs := vfs.NewCrashableMem()
		s := open(t, fs, 0)
		var held []write
		var end, syncedEnd uint64
		current, synced := rows{}, rows{}
		t.Repeat(map[string]func(*rapid.T){
			"append": func(t *rapid.T) {
				data := fixture.Noise(rapid.Byte().Draw(t, "seed"), rapid.IntRange(1, 10_000).Draw(t, "size"))
				align := rapid.SampledFrom([]uint64{1, 4096}).Draw(t, "align")
				owner := rapid.Uint64Range(0, 1).Draw(t, "owner")
				addr, sums, err := s.Append(data, align, owner)
				current[sums.Key] = sums.Value
				if err != nil || addr < end || addr%align != 0 || s.Unsynced() < int64(len(data)) {
					t.Fatalf("got address %d after %d, %v", addr, end, err)
				}
				held, end = append(held, write{addr: addr, owner: owner, data: data}), addr+uint64(len(data))
			},
			"sync": func(t *rapid.T) {
				fixture.Must(t, s.Sync())
				if s.Unsynced() != 0 {
					t.Fatalf("%d bytes are unsynced", s.Unsynced())
				}
				syncedEnd, synced = end, maps.Clone(current)
			},
			"damage": func(t *rapid.T) {
				if len(held) == 0 {
					t.Skip()
				}
				s.Rotate()
				hit := rapid.SampledFrom(held).Draw(t, "write")
				addr := flip(t, s, hit)
				if err := s.ReadAt(make([]byte, 1), addr); !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrAbsent) {
					t.Fatalf("reading a byte that has changed: %v", err)
				} else if start, _ := s.Held(addr, addr+1); start == addr {
					t.Fatal("it is still held")
				}
				for i, w := range held {
					near := w.addr/pageSize <= addr/pageSize && addr/pageSize <= (w.end()-1)/pageSize
					held[i].mayBeLost = w.mayBeLost || near && w.owner == hit.owner
				}
			},
			"rotate": func(*rapid.T) { s.Rotate() },
			"release": func(t *rapid.T) {
				before := rapid.Uint64Range(0, end).Draw(t, "before")
				fixture.Must(t, s.Release(before))
				held = slices.DeleteFunc(held, func(w write) bool { return w.end() <= before })
			},
			"lose power": func(t *rapid.T) {
				fs = fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))})
				s.Close()
				s, end = open(t, fs, syncedEnd), syncedEnd
				current = maps.Clone(synced)
				fixture.Must(t, s.LoadChecksums(current, syncedEnd, syncedEnd))
				held = slices.DeleteFunc(held, func(w write) bool { return w.end() > syncedEnd })
			},
			"": func(t *rapid.T) {
				for _, w := range held {
					skip := rapid.SampledFrom([]int{0, len(w.data) / 3}).Draw(t, "skip")
					want := w.data[skip : len(w.data)-skip]
					got := make([]byte, len(want))
					if err := s.ReadAt(got, w.addr+uint64(skip)); err != nil && !w.mayBeLost || err == nil && !bytes.Equal(got, want) {
						t.Fatalf("the bytes at %d differ: %v", w.addr, err)
					}
				}
			},
		})
		fixture.Must(t, s.Release(s.Rotate()))
		if s.Size() != 0 {
			t.Fatalf("%d bytes stay", s.Size())
		}
		if err := s.ReadAt(make([]byte, 1), end/2); !errors.Is(err, ErrAbsent) {
			t.Fatalf("reading what was released: %v", err)
		}
	})
}

func TestFailedSyncStaysFailed(t *testing.T) {
	for name, first := range map[string]func(*Spool){"Sync": func(s *Spool) { _ = s.Sync() }, "SyncAhead": (*Spool).SyncAhead} {
		failing := false
		s := open(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error {
			if failing {
				return syscall.EIO
			}
			return nil
		})), 0)
		_, _, err := s.Append([]byte("data"), 1, 0)
		fixture.Must(t, err)
		s.Rotate()
		failing = true
		first(s)
		failing = false
		if err := s.Sync(); !errors.Is(err, syscall.EIO) {
			t.Errorf("after the disk has failed in %s, Sync gives %v", name, err)
		}
	}
}

func TestSyncAheadTakesTheFinishedFiles(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := open(t, fs, 0)
	for _, data := range []string{"first", "second", "open"} {
		s.Rotate()
		_, _, err := s.Append([]byte(data), 1, 0)
		fixture.Must(t, err)
	}
	s.SyncAhead()
	kept := open(t, fs.CrashClone(vfs.CrashCloneCfg{}), 0).Size()
	if kept != int64(len("first"+"second")) || s.Unsynced() != int64(len("open")) {
		t.Errorf("a power loss keeps %d bytes, and %d are left for Sync", kept, s.Unsynced())
	}
}

func TestAppendLeavesTheReserve(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs, 0)
	fs.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: disk.Reserve + 3})
	if _, _, err := s.Append([]byte("data"), 1, 0); !errors.Is(err, syscall.ENOSPC) || s.Size() != 0 {
		t.Errorf("got %v, and %d bytes in the spool", err, s.Size())
	}
}
