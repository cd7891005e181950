package spool

import (
	"bytes"
	"errors"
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
	addr uint64
	data []byte
}

func (w write) end() uint64 { return w.addr + uint64(len(w.data)) }

func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		fs := vfs.NewCrashableMem()
		s := open(t, fs, 0)
		var held []write
		var end, syncedEnd uint64
		t.Repeat(map[string]func(*rapid.T){
			"append": func(t *rapid.T) {
				data := fixture.Noise(rapid.Byte().Draw(t, "seed"), rapid.IntRange(1, 10_000).Draw(t, "size"))
				align := rapid.SampledFrom([]uint64{1, 4096}).Draw(t, "align")
				addr, err := s.Append(data, align)
				if err != nil || addr < end || addr%align != 0 || s.Unsynced() < int64(len(data)) {
					t.Fatalf("got address %d after %d, %v", addr, end, err)
				}
				held, end = append(held, write{addr, data}), addr+uint64(len(data))
			},
			"sync": func(t *rapid.T) {
				fixture.Must(t, s.Sync())
				if s.Unsynced() != 0 {
					t.Fatalf("%d bytes are unsynced", s.Unsynced())
				}
				syncedEnd = end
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
				held = slices.DeleteFunc(held, func(w write) bool { return w.end() > syncedEnd })
			},
			"": func(t *rapid.T) {
				for _, w := range held {
					got := make([]byte, len(w.data))
					if err := s.ReadAt(got, w.addr); err != nil || !bytes.Equal(got, w.data) {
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
	failing := false
	s := open(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error {
		if failing {
			return syscall.EIO
		}
		return nil
	})), 0)
	_, err := s.Append([]byte("data"), 1)
	fixture.Must(t, err)
	for _, failing = range []bool{true, false} {
		if err := s.Sync(); !errors.Is(err, syscall.EIO) {
			t.Errorf("while the disk fails is %v, Sync gives %v", failing, err)
		}
	}
}

func TestAppendLeavesTheReserve(t *testing.T) {
	fs := vfs.NewMem()
	s := open(t, fs, 0)
	fs.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: disk.Reserve + 3})
	if _, err := s.Append([]byte("data"), 1); !errors.Is(err, syscall.ENOSPC) || s.Size() != 0 {
		t.Errorf("got %v, and %d bytes in the spool", err, s.Size())
	}
}
