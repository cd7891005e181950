package segment

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

func TestReadFetchesOnlyItsBlocks(t *testing.T) {
	f := small(t)
	got := make([]byte, 2*BlockSize)
	storetest.Check(t, f.read(4, 3).CopyTo(got, 4*BlockSize+7))
	stats := f.client.Pool().At(0).Meter.Stats()
	if !bytes.Equal(got, f.content[4*BlockSize+7:][:len(got)]) || stats.Reads != 2 || stats.BytesRead != 3*RecordSize {
		t.Errorf("3 blocks in 2 pieces are wrong, or took %+v", stats)
	}
}

func TestReadRefusesWhatIsNotThere(t *testing.T) {
	f := small(t)
	for _, c := range [][2]int{{-1, 1}, {0, -1}, {40, 1}, {1, 1 << 60}} {
		sp := f.read(c[0], c[1])
		storetest.Says(t, sp.Err(), "has 40 blocks")
		storetest.Says(t, sp.CopyTo(make([]byte, 1), 0), "has 40 blocks")
	}
	storetest.Says(t, f.read(1, 1).CopyTo(make([]byte, 1), BlockSize-1), "outside")
	storetest.Says(t, f.read(1, 1).CopyTo(make([]byte, 2), 2*BlockSize-1), "outside")
	f.info.Layout = Layout{}
	storetest.Says(t, f.read(0, 1).Err(), "at least one piece")
}

func TestAnyTwoPiecesCanGo(t *testing.T) {
	f := small(t)
	uploaded := f.objects()
	for a := range 10 {
		for b := range a {
			f.restart(nil)
			f.remove(a, b)
			f.wantContent()
			if reported := f.reports.Load() > 0; reported != (b < usual.Data) {
				t.Errorf("without pieces %d and %d, damage reported = %v", a, b, reported)
			}
			f.wantRepair(b, a)
			f.wantObjects(uploaded)
		}
	}
}

func TestDamageUpToTheDistanceIsRepaired(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		data := rapid.IntRange(1, 10).Draw(r, "data")
		f := newFixture(t, Layout{data, rapid.IntRange(1, data).Draw(r, "parity")}, 1)
		f.upload(rapid.IntRange(1, 300_000).Draw(r, "size"))
		uploaded := f.objects()
		spoilt := rand.New(rand.NewPCG(rapid.Uint64().Draw(r, "seed"), 0)).Perm(f.info.N())[:f.info.N()-f.info.K()]
		f.wantStates(f.spoil(spoilt...))
		f.wantContent()

		var pieces []int
		for _, i := range slices.Sorted(slices.Values(spoilt)) {
			pieces = append(pieces, i/f.info.PieceRecords())
		}
		pieces = slices.Compact(pieces)
		meter := f.client.Pool().At(0).Meter
		before := meter.Stats().Writes
		f.wantRepair(pieces...)
		if meter.Stats().Writes-before != int64(len(pieces)) {
			r.Fatalf("repair of pieces %v took %d writes", pieces, meter.Stats().Writes-before)
		}
		f.wantObjects(uploaded)
	})
}

func TestFullSegmentAtItsLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("this is slow under the race detector, and shorter tests start the same goroutines")
	}
	f := newFixture(t, usual, 1)
	f.upload(64 << 20)
	if f.info.K() != 16384 || f.info.N() != 20480 || f.info.Distance() != 4097 {
		t.Fatalf("k, n and d are %d, %d and %d", f.info.K(), f.info.N(), f.info.Distance())
	}
	uploaded := f.objects()
	f.spoil(rand.New(rand.NewPCG(1, 2)).Perm(20480)[:4096]...)
	f.wantContent()
	f.wantRepair(0, 1, 2, 3, 4, 5, 6, 7, 8, 9)
	f.wantObjects(uploaded)
}

func TestMisplacedRecordsAreSpoilt(t *testing.T) {
	swap := func(a, b []byte) {
		held := bytes.Clone(a)
		copy(a, b)
		copy(b, held)
	}
	f := small(t)
	twin := f.objects()[f.info.ID.PieceName(0)]
	for _, c := range []struct {
		change func(records)
		spoilt []int
	}{
		{func(all records) { swap(all.at(1), all.at(2)); swap(all.at(7), all.at(47)) }, []int{1, 2, 7, 47}},
		{func(all records) { swap(all.run(0, 5), all.run(15, 20)) }, []int{0, 1, 2, 3, 4, 15, 16, 17, 18, 19}},
		{func(all records) { copy(all, twin) }, []int{0, 1, 2, 3, 4}}, // the same content in another segment
	} {
		f.upload(smallSize)
		f.edit(c.change)
		want := map[int]State{}
		for _, i := range c.spoilt {
			want[i] = Spoilt
		}
		f.wantStates(want)
		f.wantContent()
	}
}

func TestBeyondTheDistanceOnlyLostBlocksFail(t *testing.T) {
	f := small(t)
	spoilt := f.spoil(0, 1, 2, 17, 39, 40, 41, 42, 43, 44, 49)
	damaged := f.objects()
	whole := f.read(0, 40)
	storetest.Is(t, whole.Err(), ErrLost)
	for block, want := range slices.Collect(slices.Chunk(f.content, BlockSize)) {
		for _, sp := range []*Span{whole, f.read(block, 1)} {
			got := make([]byte, len(want))
			err := sp.CopyTo(got, block*BlockSize)
			if spoilt[block] == Spoilt {
				storetest.Is(t, err, ErrLost)
			} else if err != nil || !bytes.Equal(got, want) {
				t.Errorf("the sound block %d does not read back: %v", block, err)
			}
		}
	}
	if f.reports.Load() != 1 {
		t.Errorf("the lost segment was extracted %d times", f.reports.Load())
	}

	scan := f.scan()
	defer scan.Close()
	if want := []Range{{0, 3 * BlockSize}, {17 * BlockSize, BlockSize}, {39 * BlockSize, BlockSize - 1000}}; !slices.Equal(scan.LostRanges(), want) {
		t.Errorf("lost %v, want %v", scan.LostRanges(), want)
	}
	_, err := scan.Repair(t.Context())
	storetest.Is(t, err, ErrLost)
	f.wantObjects(damaged)
}

func TestOneDecodeServesAllReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := small(t)
		f.remove(0, 1)
		var fetched atomic.Int64
		release := make(chan struct{})
		f.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Len == int(f.info.PieceSize()) {
				fetched.Add(1)
				<-release
			}
			return nil
		})
		// The reader that starts the extraction leaves before it ends.
		ctx, leave := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			if err := f.client.Read(ctx, f.info, 0, 1, nil).Err(); !errors.Is(err, context.Canceled) {
				t.Errorf("a cancelled read ended with %v", err)
			}
		})
		synctest.Wait()
		for i := range 50 {
			wg.Go(func() {
				got, off := make([]byte, BlockSize), i%10*BlockSize
				if err := f.read(i%10, 1).CopyTo(got, off); err != nil || !bytes.Equal(got, f.content[off:][:BlockSize]) {
					t.Errorf("reader %d did not get its block: %v", i, err)
				}
			})
		}
		synctest.Wait()
		leave()
		synctest.Wait()
		close(release)
		wg.Wait()

		before := f.stores[0].Ops()
		storetest.Check(t, f.read(0, 10).Err())
		if fetched.Load() != 10 || f.reports.Load() != 1 || f.stores[0].Ops() != before {
			t.Errorf("%d pieces were fetched for %d extractions, and a later read made %d requests",
				fetched.Load(), f.reports.Load(), f.stores[0].Ops()-before)
		}
	})
}

func TestReadOutlastsAShortOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := small(t)
		f.stores[0].SetHook(silent)
		time.AfterFunc(readTimeout/2, func() { f.stores[0].SetHook(nil) })
		f.wantContent()
	})
}

func TestReadsGiveUpTogetherInAnOutage(t *testing.T) {
	for _, hook := range []func(context.Context, fault.Op) error{silent, stalling} {
		synctest.Test(t, func(t *testing.T) {
			f := small(t)
			f.stores[0].SetHook(hook)
			start := time.Now()
			var wg sync.WaitGroup
			for i := range 40 {
				s := f.info
				s.ID[0] = byte(i)
				wg.Go(func() {
					if err := f.client.Read(t.Context(), s, 0, 1, nil).Err(); !errors.Is(err, ErrUnavailable) || !errors.Is(err, errSilent) {
						t.Errorf("the read ended with %v", err)
					}
				})
			}
			wg.Wait()
			if waited := time.Since(start); waited > 35*time.Second || f.reports.Load() < 40 {
				t.Errorf("the last read waited %v, and %d of 40 segments are reported", waited, f.reports.Load())
			}
			f.stores[0].SetHook(nil)
			f.remove(0)
			f.wantContent()
		})
	}
}

// A disk with bad sectors fails each request that touches one.
func TestRecordsAreSalvagedOneByOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := small(t)
		f.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Off == 0 {
				return errSilent
			}
			return nil
		})
		f.wantContent()
	})
}

// oneRun is a Cache that holds the records last saved.
type oneRun struct{ saved []byte }

func (c *oneRun) Load(_ ID, _ int, buf []byte) bool { return copy(buf, c.saved) > 0 }
func (c *oneRun) Save(_ ID, _ int, buf []byte)      { c.saved = bytes.Clone(buf) }

func TestCacheIsUsedButNotTrusted(t *testing.T) {
	f, cache := small(t), &oneRun{}
	requests := func() int {
		before, got := f.stores[0].Ops(), make([]byte, 3*BlockSize)
		err := f.client.Read(t.Context(), f.info, 0, 3, cache).CopyTo(got, 0)
		if err != nil || !bytes.Equal(got, f.content[:len(got)]) {
			t.Errorf("the blocks do not read back: %v", err)
		}
		return f.stores[0].Ops() - before
	}
	cold, warm := requests(), requests()
	if bytes.Contains(cache.saved, f.content[:16]) {
		t.Error("the cache holds plaintext")
	}
	cache.saved[RecordSize] ^= 1
	if spoilt := requests(); cold != 1 || warm != 0 || spoilt != 1 || f.reports.Load() != 0 {
		t.Errorf("a cold, a warm and a spoilt cache took %d, %d and %d requests", cold, warm, spoilt)
	}
}

func TestPrefetchSavesALaterRequest(t *testing.T) {
	f, cache := small(t), &oneRun{}
	f.client.Prefetch(t.Context(), f.info, 5, 5, cache)
	before, got := f.stores[0].Ops(), make([]byte, 5*BlockSize)
	storetest.Check(t, f.client.Read(t.Context(), f.info, 5, 5, cache).CopyTo(got, 5*BlockSize))
	if requests := f.stores[0].Ops() - before; requests != 0 || !bytes.Equal(got, f.content[5*BlockSize:][:len(got)]) {
		t.Errorf("reading what was prefetched took %d requests, or gave other bytes", requests)
	}
}

func TestDecodedSegmentIsKeptForAMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := small(t)
		f.remove(0)
		f.remove(usual.Data) // with a piece to spare, extraction leaves out the slowest
		storetest.Check(t, f.read(0, 1).Err())
		requests := func() int {
			before := f.stores[0].Ops()
			f.wantContent()
			return f.stores[0].Ops() - before
		}
		atOnce := requests()
		time.Sleep(2 * latestTTL)
		if later := requests(); atOnce != 0 || later != usual.Data-1 {
			t.Errorf("reading on took %d requests at once and %d later, want none and one for each sound piece", atOnce, later)
		}
	})
}

func TestReadAheadChecksWhatItHandsOut(t *testing.T) {
	f := small(t)
	f.spoil(2)
	copyOf := func(sp *Span, off, size int) error {
		got := make([]byte, size)
		err := sp.CopyTo(got, off)
		if err == nil && !bytes.Equal(got, f.content[off:][:size]) {
			t.Errorf("%d bytes at %d differ", size, off)
		}
		return err
	}
	sp := f.client.ReadAhead(t.Context(), f.info, 0, 6, nil)
	for range 2 {
		storetest.Check(t, copyOf(sp, 7, BlockSize))
		storetest.Check(t, copyOf(sp, 3*BlockSize, 2*BlockSize+9))
		storetest.Says(t, copyOf(sp, 2*BlockSize, BlockSize), "spoilt")
		storetest.Says(t, copyOf(sp, 2*BlockSize+5, 1), "spoilt")
	}
	storetest.Check(t, copyOf(f.read(2, 1), 2*BlockSize, BlockSize))
	storetest.Check(t, copyOf(f.client.ReadAhead(t.Context(), f.info, 0, f.info.K(), nil), 0, 6*BlockSize))
}
