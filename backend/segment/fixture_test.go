package segment

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/keystore"
)

var (
	errSilent = errors.New("no answer")
	usual     = Layout{8, 2}
)

// smallSize gives the usual layout 5 records in a piece: k = 40, n = 50.
const smallSize = 40*BlockSize - 1000

// testMaster is the bytes 0 to 31. The golden segment is sealed with it.
var testMaster = func() (k keystore.MasterKey) {
	for i := range k {
		k[i] = byte(i)
	}
	return k
}()

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	m.Run()
}

// A fixture is a volume in memory that holds one segment.
type fixture struct {
	testing.TB
	stores []*fault.Store
	keys   *keystore.Keystore
	layout Layout

	client  *Client
	reports *atomic.Int64 // of damage, by client
	info    Info
	content []byte
}

func newKeys(t testing.TB, mode keystore.TagMode) *keystore.Keystore {
	t.Helper()
	keys, err := keystore.Create(filepath.Join(t.TempDir(), "keystore"), testMaster, mode)
	storetest.Check(t, err)
	return keys
}

func newFixture(t testing.TB, layout Layout, stores int) *fixture {
	f := &fixture{TB: t, keys: newKeys(t, keystore.TagsRandom), layout: layout}
	for range stores {
		f.stores = append(f.stores, fault.New(fault.Memory()))
	}
	f.restart(nil)
	return f
}

// small returns a fixture with a small segment in one store.
func small(t testing.TB) *fixture {
	f := newFixture(t, usual, 1)
	f.upload(smallSize)
	return f
}

// restart replaces the client with one that remembers nothing.
func (f *fixture) restart(fallback Fallback) {
	var members []*backend.Member
	for slot, s := range f.stores {
		members = append(members, backend.NewMember(fmt.Sprint("store ", slot), s))
	}
	reports := new(atomic.Int64)
	f.reports = reports
	f.client = NewClient(backend.NewPool(members...), f.layout, f.keys, Options{func(Info) { reports.Add(1) }, fallback})
	f.Cleanup(f.client.Close)
}

// build returns a builder that holds the fixture's new content.
func (f *fixture) build(size int) *Builder {
	f.Helper()
	b, err := f.client.NewBuilder(f.Context())
	storetest.Check(f, err)
	f.content = storetest.Bytes(size, size)
	for part := range slices.Chunk(f.content, 10_007) {
		_, err := b.Write(part)
		storetest.Check(f, err)
	}
	f.info = b.Info()
	return b
}

func (f *fixture) upload(size int) {
	f.Helper()
	b := f.build(size)
	defer b.Close()
	storetest.Check(f, b.Upload(f.Context()))
}

func (f *fixture) read(first, count int) *Span {
	sp := f.client.Read(f.Context(), f.info, first, count, nil)
	f.Cleanup(sp.Close)
	return sp
}

// wantContent ends the test unless all of the content reads back.
func (f *fixture) wantContent() {
	f.Helper()
	got := make([]byte, f.info.Size)
	storetest.Check(f, f.read(0, f.info.K()).CopyTo(got, 0))
	if !bytes.Equal(got, f.content) {
		f.Fatalf("%d bytes at %v read back changed", f.info.Size, f.layout)
	}
}

// scan returns a scan that the caller must close.
func (f *fixture) scan() *Scan {
	f.Helper()
	scan, err := f.client.Scan(f.Context(), f.info)
	storetest.Check(f, err)
	return scan
}

// wantStates ends the test unless a scan finds all records but these sound.
func (f *fixture) wantStates(want map[int]State) {
	f.Helper()
	scan := f.scan()
	defer scan.Close()
	got := map[int]State{}
	for i, state := range scan.States {
		if state != Sound {
			got[i] = state
		}
	}
	if !maps.Equal(got, want) {
		f.Fatalf("the records that are not sound are %v, want %v", got, want)
	}
}

func (f *fixture) wantRepair(want ...int) {
	f.Helper()
	scan := f.scan()
	defer scan.Close()
	if written, err := scan.Repair(f.Context()); err != nil || !slices.Equal(written, want) {
		f.Fatalf("repair wrote pieces %v (%v), want %v", written, err, want)
	}
}

func (f *fixture) objects() map[string][]byte {
	all := map[string][]byte{}
	for _, s := range f.stores {
		maps.Copy(all, storetest.Contents(f, s))
	}
	return all
}

func (f *fixture) wantObjects(want map[string][]byte) {
	f.Helper()
	if !maps.EqualFunc(f.objects(), want, bytes.Equal) {
		f.Fatal("the stores do not hold the bytes that were uploaded")
	}
}

func (f *fixture) remove(pieces ...int) {
	for _, piece := range pieces {
		storetest.Check(f, f.client.store(f.info, piece).Delete(f.Context(), f.info.ID.PieceName(piece)))
	}
}

// edit lets change work on all the stored records, end to end.
func (f *fixture) edit(change func(all records)) {
	objects := f.objects()
	var all records
	for piece := range f.layout.Pieces() {
		all = append(all, objects[f.info.ID.PieceName(piece)]...)
	}
	change(all)
	for piece, data := range slices.Collect(slices.Chunk(all, int(f.info.PieceSize()))) {
		storetest.Check(f, f.client.store(f.info, piece).Put(f.Context(), f.info.ID.PieceName(piece), data))
	}
}

// spoil flips a bit in each of the records, and returns their expected states.
func (f *fixture) spoil(indexes ...int) map[int]State {
	states := map[int]State{}
	f.edit(func(all records) {
		for _, i := range indexes {
			all.at(i)[i*997%TaggedSize] ^= 1
			states[i] = Spoilt
		}
	})
	return states
}

func silent(context.Context, fault.Op) error { return errSilent }

// stalling fails a request as late as the S3 adapter does.
func stalling(ctx context.Context, _ fault.Op) error {
	select {
	case <-time.After(10 * time.Second):
		return errSilent
	case <-ctx.Done():
		return ctx.Err()
	}
}
