package vfs

import (
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
)

// generations fills in those of the inodes that one view hands out. It remembers
// its last answer, which mostly holds for a folder's next entries too.
type generations struct {
	tree        tree.Reader // the volume's own, which also knows the inodes of its snapshots
	first, last uint64
	generation  uint32
}

// fill passes an error on, as that of the call which has found the inode.
func (g *generations) fill(n *tree.Inode, err error) (*tree.Inode, error) {
	if err != nil || n == nil || placeOf(n.Ino) == snapshotsDir {
		return n, err
	}
	if n.Ino < g.first || n.Ino > g.last {
		if err := g.load(n.Ino); err != nil {
			return nil, err
		}
	}
	n.Generation = g.generation
	return n, nil
}

func (g *generations) load(ino uint64) error {
	at := uint64(placeOf(ino))
	generation, last, err := g.tree.Generation(max(ino&^at, tree.Root)) // a link goes by its target
	if err == nil && at != 0 {
		// The id of a snapshot that was lost is given out again too.
		var s kept.Snapshot
		s, err = snapshotOf(g.tree, ino)
		generation, last = generation^uint32(s.Time.UnixNano()), at|min(last, inodeMask)
	}
	if err == nil {
		g.first, g.last, g.generation = ino, last, generation
	}
	return err
}

func withGeneration(r tree.Reader, n *tree.Inode, err error) (*tree.Inode, error) {
	return (&generations{tree: r}).fill(n, err)
}
