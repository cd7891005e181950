package tree

import (
	"math"

	"github.com/porfs/porfs/fs/internal/meta"
)

// When a state is lost, as by a power cut or a takeover, the next writer hands out its
// inode numbers again. A generation tells the two files apart. Each writer has its own, and
// numbers rise, so one row serves all the inodes that a writer has made.

// newestGeneration is the key for the inodes after the last that any other key names.
var newestGeneration = meta.Generations.Key(0)

func parseGeneration(value []byte) (uint32, error) {
	if value == nil {
		return 0, nil
	}
	d := meta.Decode(value)
	generation := uint32(d.Uint(math.MaxUint32))
	_, err := d.Rest()
	return generation, err
}

// Generation returns that of an inode, and the last number that shares it. The top folder's is 0.
func (r Reader) Generation(ino uint64) (generation uint32, last uint64, err error) {
	err = r.Scan(meta.Generations.Key(ino), meta.Generations.Next(), func(key string, value []byte) (err error) {
		last = meta.Number(key, 0)
		if generation, err = parseGeneration(value); err != nil {
			return err
		}
		return meta.Stop
	})
	if err != nil || last != 0 {
		return generation, last, err
	}
	value, err := r.Get(newestGeneration)
	if err == nil {
		generation, err = parseGeneration(value)
	}
	return generation, MaxSize, err
}

// stamp gives the transaction's generation to the inode that has just been made.
func (t *Tx) stamp(n *Inode) error {
	value, err := t.Get(newestGeneration)
	if err != nil {
		return err
	}
	before, err := parseGeneration(value)
	if n.Generation = t.NewGeneration; err == nil && before != n.Generation {
		t.tx.Set(meta.Generations.Key(n.Ino-1), meta.Encoder(nil).Uint(uint64(before)))
		t.tx.Set(newestGeneration, meta.Encoder(nil).Uint(uint64(n.Generation)))
	}
	return err
}
