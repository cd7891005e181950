package fs

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestCopyIsHeldToTheDiskOnlyAfterAnFsyncBesideIt(t *testing.T) {
	prepareSimulation(t)
	synctest.Test(t, func(t *testing.T) {
		const mib, copied = 1 << 20, 6 << 20
		var duringSync atomic.Pointer[func()]
		m := smallWorld(t).machine()
		s := m.open(Options{Mode: Write, disk: errorfs.Wrap(m.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileSyncData && strings.Contains(op.Path, "spool") {
				if fn := duringSync.Swap(nil); fn != nil {
					(*fn)()
				}
			}
			return nil
		}))})
		wantHeld := func(when string, want bool) {
			for i := range copied / mib {
				must(t, s.WriteFile(fmt.Sprint("copy", i), make([]byte, mib)))
			}
			if behind := s.local.Spool.Unsynced(); behind < copied != want {
				t.Errorf("%s, a copy of %d bytes is %d ahead of the disk", when, copied, behind)
			}
		}

		s.put("small", "alone")
		wantHeld("after an fsync that nobody wrote beside", false)
		duringSync.Store(new(func() { must(t, s.WriteFile("other", []byte("meanwhile"))) }))
		s.put("small", "shared")
		wantHeld("after an fsync beside a write", true)
		time.Sleep(3 * time.Second)
		wantHeld("some seconds later", false)
	})
}
