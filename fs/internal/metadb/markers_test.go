package metadb

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/meta"
)

// Each opening starts a new manifest, and moves the marker to it.
func TestPowerLossWhileOpening(t *testing.T) {
	m := &machine{fs: vfs.NewCrashableMem()}
	m.open(t)
	fixture.Must(t, m.db.Update(func(tx meta.Tx) error { tx.Set("a", []byte("x")); return nil }))
	fixture.Must(t, m.db.Commit())
	m.close(t)

	var mu sync.Mutex
	var survivors []*vfs.MemFS
	half := vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rand.New(rand.NewPCG(1, 0))}
	watched := errorfs.Wrap(m.fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			for range 16 {
				survivors = append(survivors, m.fs.CrashClone(half))
			}
		}
		return nil
	}))
	db, err := Open(Options{Disk: disk.New(watched, "/")})
	fixture.Must(t, err)
	fixture.Must(t, db.Close())

	for _, m.fs = range survivors {
		m.open(t)
		wantState(t, &m.db.view, state{"a": "x"})
		m.close(t)
	}
}
