package segment

import (
	"testing"

	"github.com/porfs/porfs/backend/internal/mem"
)

func TestPatchesThatWereReadToTheirEndGiveWayEarly(t *testing.T) {
	const last = 9
	for _, c := range []struct {
		name              string
		size, block, kept int
	}{
		{"large, and read to their end", 16 << 20, last, 1},
		{"large, and read in part", 16 << 20, last - 1, 5},
		{"small, and read to their end", 1 << 20, last, 8},
	} {
		var ps patches
		for i := range byte(8) {
			ps.keep(&patch{id: ID{i}, buf: mem.Get(c.size), last: last})
			ps.apply(ID{i}, &Span{first: c.block, states: []State{Sound}})
		}
		if len(ps.list) != c.kept || ps.size != c.kept*c.size || ps.find(ID{7}) < 0 {
			t.Errorf("of patches that are %s, %d with %d bytes are kept, want the latest %d", c.name, len(ps.list), ps.size, c.kept)
		}
		ps.dropAll()
	}
}
