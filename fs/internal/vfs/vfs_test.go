package vfs

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/tree"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

// A rig is an FS with one file, whose data is uploaded when the test says so.
type rig struct {
	*FS
	db     *metadb.DB
	t      fixture.T
	client *segment.Client
	ino    uint64
	placed uint64
	policy policy
	spool  *spool.Spool
}

// policy accepts everything.
type policy struct{ catchUp func() }

func (*policy) CheckWritable() error              { return nil }
func (*policy) WaitForRoom(context.Context) error { return nil }
func (*policy) Fsync(context.Context) error       { return nil }
func (*policy) NoteDeleted(_, _ uint64)           {}
func (p *policy) CatchUp(context.Context)         { p.catchUp() }

func newRig(t fixture.T, client *segment.Client, c *cache.Cache) *rig {
	d := disk.New(vfs.NewMem(), "/")
	s, err := spool.Open(d, 0)
	fixture.Must(t, err)
	db, err := metadb.Open(metadb.Options{Disk: d, Barrier: s.Sync})
	fixture.Must(t, err)
	r := &rig{db: db, t: t, client: client, spool: s, policy: policy{func() {}}}
	guard := failstop.New(context.Background(), zerolog.Nop())
	r.FS = New(Parts{DB: db, Disk: d, Spool: s, Data: space.NewReader(guard, client, s, c), Policy: &r.policy, Now: time.Now})
	fixture.Must(t, r.grow(func(tx *tree.Tx) error {
		n, err := tx.Create(tree.Root, "file", tree.Spec{Mode: syscall.S_IFREG})
		r.ino = n.Ino
		return err
	}))
	return r
}

// withFile returns a rig whose file holds data, all of it in the spool.
func withFile(t *testing.T, data []byte) (*rig, *fault.Store) {
	client, store := fixture.Client(t)
	r := newRig(t, client, cache.Open(t.TempDir(), 0))
	t.Cleanup(r.close)
	r.write(0, data)
	return r, store
}

func (r *rig) close() {
	r.UnpinAll()
	r.parts.Data.Close()
	fixture.Must(r.t, r.db.Close())
}

func (r *rig) write(off int, data []byte) {
	_, err := r.Write(context.Background(), r.ino, uint64(off), data)
	fixture.Must(r.t, err)
}

// pack uploads the spool, and returns the changes that say so.
func (r *rig) pack() (changes []meta.Change) {
	ctx, s := context.Background(), r.spool
	packer := space.NewPacker(r.client, func() bool { return true }, func(_ context.Context, p space.Packed) error {
		defer p.Close()
		changes = append(changes, space.CatalogChange(segment.Entry{Info: p.Info(), Kind: segment.KindData}))
		for _, run := range p.Runs {
			changes = append(changes, run.Change())
		}
		return p.Upload(ctx)
	})
	for r.placed < s.Rotate() {
		start, end := s.Held(r.placed, s.End())
		err := packer.Add(ctx, space.Range{Start: start, End: end}, s.ReadAt)
		fixture.Must(r.t, err)
		r.placed = end
	}
	fixture.Must(r.t, errors.Join(packer.Finish(ctx), s.Release(r.placed)))
	return append(changes, meta.Change{Key: space.PlacedKey, Value: meta.Encoder(nil).Uint(r.placed)})
}

func (r *rig) upload() { fixture.Must(r.t, r.db.Apply(r.pack(), nil)) }

// want reads into a buffer that holds other bytes, as those of FUSE do.
func (r *rig) want(file []byte, off, length int) {
	r.t.Helper()
	buf := bytes.Repeat([]byte{0xee}, length)
	n, err := r.Read(context.Background(), r.ino, uint64(off), buf)
	if err != nil || !bytes.Equal(buf[:n], file[min(off, len(file)):min(off+length, len(file))]) {
		r.t.Fatalf("%d bytes at %d differ: got %d, %v", length, off, n, err)
	}
}

func (r *rig) wantGone() {
	r.t.Helper()
	if _, err := r.Read(context.Background(), r.ino, 0, make([]byte, 1)); !errors.Is(err, syscall.ESTALE) {
		r.t.Fatalf("reading a file that should be gone: %v", err)
	}
}

func (r *rig) unlink() {
	fixture.Must(r.t, r.update(func(tx *tree.Tx) error { return tx.Remove(tree.Root, "file", false) }))
}

func TestAgainstModel(test *testing.T) {
	client, _ := fixture.Client(test)
	shared := cache.Open(test.TempDir(), 1<<20)
	rapid.Check(test, func(t *rapid.T) {
		r, offset := newRig(t, client, shared), rapid.IntRange(0, 300_000)
		defer r.close()
		var file []byte
		grow := func(size int) { file = append(file, make([]byte, max(0, size-len(file)))...) }
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				fill := rapid.SampledFrom([]func(byte, int) []byte{fixture.Noise, fixture.Text}).Draw(t, "fill")
				off, data := offset.Draw(t, "off"), fill(rapid.Byte().Draw(t, "seed"), rapid.IntRange(1, 80_000).Draw(t, "size"))
				r.write(off, data)
				grow(off + len(data))
				copy(file[off:], data)
			},
			"truncate": func(t *rapid.T) {
				size := offset.Draw(t, "size")
				fixture.Must(t, r.update(func(tx *tree.Tx) error {
					_, err := tx.SetAttr(r.ino, tree.AttrChange{Size: new(uint64(size))})
					return err
				}))
				grow(size)
				file = file[:size]
			},
			"upload": func(*rapid.T) { r.upload() },
			"read":   func(t *rapid.T) { r.want(file, offset.Draw(t, "off"), offset.Draw(t, "length")) },
		})
		r.want(file, 0, len(file)+1)
	})
}

// A movingSpool lets its data go just before it is read.
type movingSpool struct {
	*spool.Spool
	move func()
}

func (s movingSpool) ReadAt(p []byte, addr uint64) error {
	s.move()
	return s.Spool.ReadAt(p, addr)
}

func TestReadFollowsDataThatMoves(t *testing.T) {
	data := []byte("on its way")
	r, _ := withFile(t, data)
	var changes []meta.Change
	r.policy.catchUp = func() { fixture.Must(t, r.db.Apply(changes, nil)) }
	r.parts.Data.Close()
	moving := movingSpool{r.spool, func() { changes = r.pack() }}
	r.parts.Data = space.NewReader(failstop.New(t.Context(), zerolog.Nop()), r.client, moving, cache.Open("", 0))
	r.want(data, 0, len(data))
}

func TestReadOfDataThatIsNowhere(t *testing.T) {
	r, _ := withFile(t, []byte("on its way"))
	r.pack()
	if _, err := r.Read(context.Background(), r.ino, 0, make([]byte, 5)); !errors.Is(err, space.ErrUnplaced) {
		t.Fatalf("got error %v", err)
	}
}

func TestHeldFileOutlivesItsName(t *testing.T) {
	data := []byte("still open")
	for _, release := range []func(*rig) error{func(r *rig) error { return r.Release(r.ino, 1) }, (*rig).ReleaseAll} {
		r, _ := withFile(t, data)
		for range 2 {
			_, err := r.Lookup(tree.Root, "file")
			fixture.Must(t, err)
		}
		r.unlink()
		fixture.Must(t, r.Release(r.ino, 1))
		r.want(data, 0, len(data))
		fixture.Must(t, release(r))
		r.wantGone()
	}
}

func TestPinnedFileOutlivesItsInode(t *testing.T) {
	data := []byte("open on a follower")
	r, _ := withFile(t, data)
	pin := r.Pin()
	r.unlink()
	r.Advanced()
	r.want(data, 0, len(data))
	r.Unpin(pin)
	r.wantGone()
}

func TestReadsOfALargeFileSeeEachChange(t *testing.T) {
	const half = 2 << 20
	const at = 3*half/2 + 77
	data := fixture.Noise(1, 2*half)
	r, _ := withFile(t, data)
	for _, off := range []int{1000, at + 10} {
		r.upload()
		r.want(data, at, 100)
		r.want(data, 2000, 9000)
		r.want(data, len(data)-100, 100)
		r.write(off, []byte("changed"))
		copy(data[off:], "changed")
		r.want(data, off-5, 100)
	}
}

func TestStreamReadsThroughASpoiltRecord(t *testing.T) {
	const chunk = 128 << 10
	data := fixture.Noise(1, 6<<20)
	r, store := withFile(t, data)
	r.upload()
	store.SetSpoiler(func(op fault.Op, got []byte) int {
		if at := 2<<20 - op.Off; strings.HasSuffix(op.Name, ".1") && 0 <= at && at < int64(len(got)) {
			got[at] ^= 1
		}
		return len(got)
	})
	for off := 0; off < len(data); off += chunk {
		r.want(data, off, chunk)
	}
}

// Audits give way to use, and a command that only opens a volume must not wait.
func TestOnlyReadsAndWritesCountAsUse(t *testing.T) {
	client, _ := fixture.Client(t)
	r := newRig(t, client, cache.Open(t.TempDir(), 0))
	t.Cleanup(r.close)
	if at := r.LastUse(); time.Since(at) < time.Hour {
		t.Errorf("an unused filesystem was last used at %v", at)
	}
	data := []byte("data")
	for _, use := range []func(){func() { r.write(0, data) }, func() { r.want(data, 0, len(data)) }} {
		before := time.Now()
		use()
		if r.LastUse().Before(before) {
			t.Errorf("after a use at %v, the last one was at %v", before, r.LastUse())
		}
	}
}
