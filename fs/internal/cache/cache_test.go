package cache

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/fixture"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

const records = 16 * segment.RecordSize

func holds(c *Cache, id byte, first int) bool {
	buf := make([]byte, records)
	return c.Load(segment.ID{id}, first, buf) && bytes.Equal(buf, fixture.Noise(id, records))
}

func save(c *Cache, id byte, first int) { c.Save(segment.ID{id}, first, fixture.Noise(id, records)) }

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
	if c.Load(segment.ID{1}, 0, make([]byte, records)) {
		t.Error("it claims records that are gone")
	}
	save(c, 1, 0)
	if !holds(c, 1, 0) {
		t.Error("it does not fill again")
	}
}
