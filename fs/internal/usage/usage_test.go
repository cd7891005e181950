package usage

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/snapshot/copied"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

// The addresses are dealt out to the segments in turn, a run at a time.
const (
	segments = 3
	runSize  = 10
	end      = 2 * segments * runSize
)

var layout = segment.DefaultLayout(1)

func place(addr uint64) (id segment.ID, off int) {
	return segment.ID{1 + byte(addr/runSize%segments)}, int(addr/runSize/segments*runSize + addr%runSize)
}

// withState gives fn a volume with a file for each of some ranges, and a
// snapshot for each of others.
func withState(t fixture.T, files, pins []space.Range, fault func() error, fn func(meta.Reader)) {
	db, err := metadb.Open(metadb.Options{Disk: disk.New(vfs.NewMem(), "/"), Fault: fault})
	fixture.Must(t, err)
	defer db.Close()
	var changes []meta.Change
	for addr := uint64(0); addr < end; addr += runSize {
		id, off := place(addr)
		changes = append(changes, space.Run{Range: space.Range{Start: addr, End: addr + runSize}, Segment: id, Off: off}.Change(),
			space.CatalogChange(segment.Entry{Info: segment.Info{ID: id, Size: end / segments}, Kind: segment.KindData}))
	}
	for i, r := range pins {
		record := copied.Record{Name: fmt.Sprint(i), ID: uint64(i + 1)}
		changes = append(changes, record.Change(), record.Pin(r))
	}
	fixture.Must(t, db.Apply(changes, nil))
	fixture.Must(t, db.Update(func(tx meta.Tx) error {
		tr := tree.NewTx(tx, time.Now())
		for i, r := range files {
			n, err := tr.Create(tree.Root, fmt.Sprint(i), tree.Spec{Mode: syscall.S_IFREG})
			fixture.Must(t, err)
			_, err = tr.Write(n.Ino, 0, uint64(r.Len()), r.Start)
			fixture.Must(t, err)
		}
		return nil
	}))
	state := db.Snapshot()
	defer state.Close()
	fn(state)
}

func holders(ranges []space.Range, prefix string, addr uint64) (names []string) {
	for i, r := range ranges {
		if r.Start <= addr && addr < r.End {
			names = append(names, fmt.Sprint(prefix, i))
		}
	}
	return names
}

func TestAgainstModel(t *testing.T) {
	ranges := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) space.Range {
		start := rapid.Uint64Range(0, end-1).Draw(t, "start")
		return space.Range{Start: start, End: min(end, start+rapid.Uint64Range(1, 25).Draw(t, "length"))}
	}), 0, 4)
	rapid.Check(t, func(t *rapid.T) {
		files, pins := ranges.Draw(t, "files"), ranges.Draw(t, "pins")
		withState(t, files, pins, nil, func(state meta.Reader) {
			var whole, inWindows []Segment
			survey, err := Take(state, segment.Shapes{{Layout: layout}}, func(seg Segment) { whole = append(whole, seg) })
			fixture.Must(t, err)
			fixture.Must(t, survey.addUp(rapid.IntRange(1, 3).Draw(t, "window"), func(seg Segment) { inWindows = append(inWindows, seg) }))
			if !slices.Equal(whole, inWindows) {
				t.Fatalf("the segments are %v, and in windows %v", whole, inWindows)
			}
			segments := map[segment.ID]*Segment{}
			for _, seg := range whole {
				segments[seg.ID] = &seg
			}
			root, err := tree.Reader{Reader: state}.Inode(tree.Root)
			fixture.Must(t, err)
			ofFiles, err := SegmentsOf(state, root)
			fixture.Must(t, err)
			live, filed := map[segment.ID]int{}, map[segment.ID]bool{}
			for addr := range uint64(end) {
				id, off := place(addr)
				wantFiles, wantSnapshots := holders(files, "/", addr), holders(pins, "", addr)
				gotFiles, gotSnapshots, err := Users(state, map[segment.ID][]segment.Range{id: {{Off: off, Len: 1}}})
				if err != nil || !slices.Equal(gotFiles, wantFiles) || !slices.Equal(gotSnapshots, wantSnapshots) {
					t.Fatalf("address %d is used by %v and %v, %v", addr, gotFiles, gotSnapshots, err)
				}
				removals, err := survey.Removals([]*Segment{segments[id]})
				fixture.Must(t, err)
				kept := slices.ContainsFunc(removals[id].Keep, func(r space.Run) bool {
					return r.Start <= addr && addr < r.End && r.Off+int(addr-r.Start) == off
				})
				if kept != (len(wantFiles)+len(wantSnapshots) > 0) || len(removals[id].Changes) != 3 {
					t.Fatalf("address %d: %+v", addr, removals[id])
				} else if kept {
					live[id]++
				}
				filed[id] = filed[id] || wantFiles != nil
			}
			for id, seg := range segments {
				if seg.Live != live[id] || ofFiles[id] != filed[id] {
					t.Fatalf("segment %d has %d live bytes, want %d; files need it: %v", id[0], seg.Live, live[id], ofFiles[id])
				}
			}
		})
	})
}

func TestNoSurveyWithoutEveryRead(t *testing.T) {
	failure, left := errors.New("unreadable for the test"), -1
	some := []space.Range{{Start: 0, End: 5}, {Start: 20, End: 35}}
	withState(t, some, some, func() error {
		left--
		if left == 0 {
			return failure
		}
		return nil
	}, func(state meta.Reader) {
		for n := 1; left <= 0; n++ {
			left = n
			if _, err := Take(state, segment.Shapes{{Layout: layout}}, func(Segment) {}); left <= 0 && !errors.Is(err, failure) {
				t.Fatalf("read %d fails, and the survey gives %v", n, err)
			}
		}
	})
}

func TestChoose(t *testing.T) {
	full, small := layout.Capacity(), 1000
	for name, c := range map[string]struct {
		count, size, live    int
		background, thorough int
	}{
		"dead":         {2, full, 0, 2, 2},
		"mostly dead":  {2, full, full / 3, 2, 2},
		"partly dead":  {1, full, full / 4 * 3, 0, 1},
		"nearly whole": {2, full, full / 100 * 95, 0, 0},
		"too many":     {150, full, 0, 100, 100},
		"one small":    {1, small, small, 0, 0},
		"a few small":  {mergeAt - 1, small, small, 0, mergeAt - 1},
		"many small":   {mergeAt, small, small, mergeAt, mergeAt},
	} {
		choose := func(thorough bool) int {
			chooser := NewChooser(layout, thorough, 100)
			for i := range c.count {
				chooser.Add(Segment{Info: segment.Info{ID: segment.ID{byte(i)}, Size: c.size}, Live: c.live})
			}
			return len(chooser.Chosen(new(Segment)))
		}
		if background, thorough := choose(false), choose(true); background != c.background || thorough != c.thorough {
			t.Errorf("%s: %d are chosen in the background, and %d by a thorough pass", name, background, thorough)
		}
	}
}
