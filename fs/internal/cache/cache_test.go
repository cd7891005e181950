package cache

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/fixture"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

const records = 16 * segment.RecordSize

func holds(c *Cache, id byte, first int) bool {
	buf := make([]byte, records)
	return c.Shelf(false).Load(segment.ID{id}, first, buf) && bytes.Equal(buf, fixture.Noise(id, records))
}

func save(c *Cache, id byte, first int) {
	c.Shelf(false).Save(segment.ID{id}, first, fixture.Noise(id, records))
}

func TestStaysWithinItsLimit(test *testing.T) {
	dir := filepath.Join(test.TempDir(), "cache")
	rapid.Check(test, func(t *rapid.T) {
		limit := int64(rapid.IntRange(4, 8).Draw(t, "limit") * records)
		c := Open(dir, limit) // over what the case before has left
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 29), 0, 12).Draw(t, "saves") {
			id, first := byte(n/3), []int{0, 100, FileRecords}[n%3]
			save(c, id, first)
			if !holds(c, id, first) {
				t.Fatalf("records from %d of segment %d are not kept", first, id)
			}
		}
		var size int64
		entries, _ := os.ReadDir(dir)
		for _, e := range entries {
			var st unix.Stat_t
			fixture.Must(t, unix.Stat(filepath.Join(dir, e.Name()), &st))
			size += st.Blocks * 512
		}
		if size > limit {
			t.Fatalf("it takes %d bytes of %d", size, limit)
		}
	})
}

func TestEvictsTheLeastRecentlyUsed(t *testing.T) {
	dir := t.TempDir()
	foreign := filepath.Join(dir, "notes.txt")
	fixture.Must(t, os.WriteFile(foreign, make([]byte, records), 0o600))
	c := Open(dir, 5*records/2)
	save(c, 1, 0)
	save(c, 2, 0)
	holds(c, 1, 0)
	save(c, 3, 0)
	for _, c := range []*Cache{c, Open(dir, c.Limit())} {
		if !holds(c, 1, 0) || holds(c, 2, 0) || !holds(c, 3, 0) {
			t.Error("it does not hold just the first and the third")
		}
	}
	Open(dir, 0)
	if _, err := os.Stat(foreign); err != nil {
		t.Errorf("a file that is not the cache's: %v", err)
	}
}

func TestSurvivesTheLossOfItsFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cache")
	c := Open(dir, 1<<20)
	save(c, 1, 0)
	fixture.Must(t, os.RemoveAll(dir))
	if c.Shelf(false).Load(segment.ID{1}, 0, make([]byte, records)) {
		t.Error("it claims records that are gone")
	}
	save(c, 1, 0)
	if !holds(c, 1, 0) {
		t.Error("it does not fill again")
	}
}

func TestScanTakesFreeRoomAndGivesWayFirst(t *testing.T) {
	dir := t.TempDir()
	c := Open(dir, 7*records/2)
	save(c, 1, 0)
	for id := byte(10); id < 20; id++ {
		c.Shelf(true).Save(segment.ID{id}, 0, fixture.Noise(id, records))
	}
	has := func(id byte) bool { return len(c.Lacks(segment.ID{id}, 0, 16)) == 0 }
	if !has(1) || has(17) || !has(18) || !has(19) {
		t.Fatal("it does not hold the first, and the end of the scan")
	}
	c = Open(dir, c.Limit())
	save(c, 2, 0)
	save(c, 3, 0)
	if !has(1) || has(18) || has(19) {
		t.Error("after a new start, the scan does not give way first")
	}
}

func TestLacksWhatWasNotSaved(test *testing.T) {
	const all = 2 * FileRecords
	data := fixture.Noise(1, 700*segment.RecordSize)
	rapid.Check(test, func(t *rapid.T) {
		dir, id, saved := filepath.Join(test.TempDir(), "cache"), segment.ID{1}, make([]bool, all+1)
		defer os.RemoveAll(dir)
		c := Open(dir, 1<<30)
		for range 3 {
			count := rapid.IntRange(1, 700).Draw(t, "count")
			first := rapid.IntRange(0, all-count).Draw(t, "first")
			c.Shelf(rapid.Bool().Draw(t, "passing")).Save(id, first, data[:count*segment.RecordSize])
			copy(saved[first:], slices.Repeat([]bool{true}, count))
		}
		lacked, from := make([]bool, all), rapid.IntRange(0, all-1).Draw(t, "from")
		for _, gap := range c.Lacks(id, from, all-from) {
			copy(lacked[gap.First:], slices.Repeat([]bool{true}, gap.End-gap.First))
		}
		for i := from; i < all; i++ {
			// A record that shares pages with saved ones can pass for saved.
			if saved[i] && lacked[i] || !saved[i] && !saved[i+1] && !lacked[i] {
				t.Fatalf("record %d is saved: %v, and lacking: %v", i, saved[i], lacked[i])
			}
		}
	})
}

func TestReadersWaitForAnExpectedSegmentButNotForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, buf := Open(t.TempDir(), 1<<30), fixture.Noise(1, segment.RecordSize)
		saved, stuck := segment.ID{1}, segment.ID{2}
		done, giveUp := c.Expect(saved), c.Expect(stuck)
		if gaps := c.Lacks(saved, 0, 1); gaps != nil {
			t.Errorf("an expected segment lacks %v", gaps)
		}
		got, loaded := make([]byte, len(buf)), make(chan bool)
		go func() { loaded <- c.Shelf(false).Load(saved, 0, got) }()
		synctest.Wait()
		c.Shelf(false).Save(saved, 0, buf)
		done()
		if !<-loaded || !bytes.Equal(got, buf) {
			t.Error("a reader did not wait for the save")
		}
		if c.Shelf(false).Load(stuck, 0, got) {
			t.Error("a segment that never came was loaded")
		}
		giveUp()
		if c.Lacks(stuck, 0, 1) == nil {
			t.Error("a segment that never came lacks nothing")
		}
	})
}

func TestLargeSavesComeBackWhole(t *testing.T) {
	const size = (8*AlignedRecords + 1) * segment.RecordSize // the last record ends within a page
	buf := fixture.Noise(1, size)
	shelf := Open(t.TempDir(), 1<<30).Shelf(true)
	shelf.Save(segment.ID{1}, AlignedRecords, buf)
	if got := make([]byte, size); !shelf.Load(segment.ID{1}, AlignedRecords, got) || !bytes.Equal(got, buf) {
		t.Error("other bytes come back")
	}
}
