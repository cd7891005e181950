package fetch

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/internal/ctxsync"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

const (
	kib, mib    = 1 << 10, 1 << 20
	segmentSize = 64 * mib
	fileSize    = 4 * segmentSize
)

// A volume is one file in a store. It is a Source.
type volume struct {
	client   *segment.Client
	store    *fault.Store
	segments []segment.Info
	noise    []byte // segment i holds it from byte i on
}

func newVolume(t *testing.T) *volume {
	if testing.Short() {
		t.Skip("it is large, and the tests of vfs start the same goroutines")
	}
	v := &volume{noise: fixture.Noise(1, segmentSize+fileSize/segmentSize)}
	v.client, v.store = fixture.Client(t)
	for i := range fileSize / segmentSize {
		b, err := v.client.NewBuilder(t.Context())
		fixture.Must(t, err)
		_, err = b.Write(v.noise[i:][:segmentSize])
		fixture.Must(t, errors.Join(err, b.Upload(t.Context())))
		v.segments = append(v.segments, b.Info())
		b.Close()
	}
	return v
}

func (v *volume) Locate(off, length uint64) (wants []Want) {
	for at, end := int(off), int(off+length); at < end; {
		size := min(end-at, segmentSize-at%segmentSize)
		wants, at = append(wants, Want{v.segments[at/segmentSize], segment.Range{Off: at % segmentSize, Len: size}}), at+size
	}
	return wants
}

// A link is a line whose requests share its speed evenly.
type link struct {
	roundTrip time.Duration
	speed     float64 // bytes a second
}

var (
	distant  = link{30 * time.Millisecond, 125e6}
	home     = link{30 * time.Millisecond, 2.5e6}
	slow     = link{30 * time.Millisecond, 125e3}
	loopback = link{time.Millisecond, 1e9}
)

// A rig reads a volume over a link, under a simulated clock.
type rig struct {
	*volume
	*Fetcher
	t        *testing.T
	cacheDir string

	mu      sync.Mutex // guards the fields below
	link    link
	freeAt  time.Time
	fetched []int // how often, by block of the file
	wasRead []bool
	read    int // bytes
}

// over runs a test with a new fetcher, whose cache has the given size.
func (v *volume) over(t *testing.T, l link, cacheSize int64, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{volume: v, t: t, cacheDir: t.TempDir(), link: l, fetched: make([]int, fileSize/segment.BlockSize), wasRead: make([]bool, fileSize/segment.BlockSize)}
		v.store.SetHook(r.carry)
		for range 32 { // as a mount's first requests do, these tell the round trip
			_, err := v.client.Pool().At(0).Read(t.Context(), v.segments[0].ID.PieceName(2), 0, make([]byte, 1))
			fixture.Must(t, err)
		}
		r.Fetcher = New(failstop.New(t.Context(), zerolog.Nop()), v.client, cache.Open(r.cacheDir, cacheSize))
		defer r.Close()
		test(r)
	})
}

func (r *rig) setLink(l link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.link = l
}

// carry counts the blocks that a request asks for, even if it is then cancelled.
func (r *rig) carry(ctx context.Context, op fault.Op) error {
	r.mu.Lock()
	for i, s := range r.segments {
		if number, ok := strings.CutPrefix(op.Name, strings.TrimSuffix(s.ID.PieceName(0), "0")); ok && op.Len > 1 {
			piece, _ := strconv.Atoi(number)
			first := i*s.K() + piece*s.PieceRecords() + int(op.Off)/segment.RecordSize
			for block := range op.Len / segment.RecordSize {
				r.fetched[first+block]++
			}
		}
	}
	roundTrip := r.link.roundTrip
	r.mu.Unlock()
	err := ctxsync.Sleep(ctx, roundTrip)
	for left := op.Len; left > 0 && err == nil; {
		r.mu.Lock()
		turn := min(left, max(4*kib, int(r.link.speed/1000)))
		r.freeAt = time.Now().Add(max(0, time.Until(r.freeAt)) + time.Duration(float64(turn)/r.link.speed*1e9))
		wait := time.Until(r.freeAt)
		r.mu.Unlock()
		err, left = ctxsync.Sleep(ctx, wait), left-turn
	}
	return err
}

// readAt may run in any goroutine.
func (r *rig) readAt(off, length int) {
	off = min(max(off, 0), fileSize-1)
	length = min(length, fileSize-off)
	place := r.Follow(Reading{Key: Key{File: 1}, Off: uint64(off), End: uint64(off + length), Size: fileSize}, r.volume)
	for _, w := range r.Locate(uint64(off), uint64(length)) {
		got := make([]byte, w.Len)
		if err := r.Read(r.t.Context(), got, w.Info, w.Off, place); err != nil || !bytes.Equal(got, r.noise[off/segmentSize+w.Off:][:w.Len]) {
			r.t.Errorf("%d bytes at %d differ: %v", w.Len, off, err)
		}
		r.mu.Lock()
		for block := off / segment.BlockSize; block*segment.BlockSize < off+w.Len; block++ {
			r.wasRead[block] = true
		}
		off, r.read = off+w.Len, r.read+w.Len
		r.mu.Unlock()
	}
}

// readRun reads as the kernel does for a program that reads on and on.
func (r *rig) readRun(off, length int) {
	for end := off + length; off < end; off += 128 * kib {
		r.readAt(off, min(128*kib, end-off))
	}
}

// traffic returns the bytes that were asked for, and those of them that no read has touched.
func (r *rig) traffic() (all, unread int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for block, times := range r.fetched {
		all += times * segment.RecordSize
		if !r.wasRead[block] {
			unread += times * segment.RecordSize
		}
	}
	return all, unread
}

// want runs some reads, and checks their simulated time and their traffic.
func (r *rig) want(within time.Duration, most int, work func()) {
	r.t.Helper()
	began := time.Now()
	before, _ := r.traffic()
	work()
	took := time.Since(began)
	r.background.Wait()
	all, _ := r.traffic()
	r.t.Logf("%v, %d KiB", took, (all-before)/kib)
	if took > within || all-before > most {
		r.t.Errorf("that is more than %v, or %d KiB", within, most/kib)
	}
}
