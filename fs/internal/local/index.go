package local

import (
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/internal/parallel"
)

// sharedLoadSize is the number of rows in a shard from which a second goroutine helps to load the others.
const sharedLoadSize = 256

// An index holds the catalog in memory, at 40 bytes a segment, for audits that go through it
// again and again. It has a shard for each first byte of an id. A shard is never changed: a head
// that touches it puts an unloaded one in its place, so the index cannot come to differ from the database.
type index [256]*shard

type shard struct {
	mu     sync.Mutex // guards the fields below until they are loaded
	loaded bool
	rows   []row
}

type row struct {
	id          segment.ID
	size        int32
	shape       uint16 // a configuration has no room for more
	isData      bool
	nanoseconds int32 // with seconds, when it was sealed
	seconds     int64
}

func (x *index) reset() {
	for i := range x {
		x[i] = new(shard)
	}
}

func (x *index) invalidate(changes []meta.Change) {
	for _, c := range changes {
		if id, ok := space.CatalogID(c.Key); ok {
			x[id[0]] = new(shard)
		}
	}
}

// load returns a shard's rows. The state must have been frozen while the index was current.
func (x *index) load(first int, c *Catalog) ([]row, error) {
	s := x[first]
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loaded {
		return s.rows, nil
	}
	var rows []row
	err := space.CatalogShard(c.state, c.shapes, byte(first), func(e segment.Entry) error {
		rows = append(rows, row{e.ID, int32(e.Size), uint16(e.Shape), e.Kind == segment.KindData, int32(e.Sealed.Nanosecond()), e.Sealed.Unix()})
		return nil
	})
	if err == nil {
		s.rows, s.loaded = slices.Clone(rows), true // without the room to grow
	}
	return s.rows, err
}

// each is space.Catalog.
func (x *index) each(c *Catalog, fn func(segment.Entry) error) error {
	var helper parallel.Group
	defer helper.Wait()
	var e segment.Entry // whose shape the next row mostly has too
	for first := range x {
		rows, err := x.load(first, c)
		if err != nil {
			return err
		} else if first == 0 && len(rows) >= sharedLoadSize {
			helper.Go(func() {
				for last := len(x) - 1; last > 0; last-- {
					_, _ = x.load(last, c) // the caller meets any failure again
				}
			})
		}
		for i := range rows {
			r := &rows[i]
			if e.Size == 0 || e.Shape != int(r.shape) {
				if e.Info, err = c.shapes.Info(r.id, int(r.size), int(r.shape)); err != nil {
					return err
				}
			}
			e.ID, e.Size, e.Kind, e.Sealed = r.id, int(r.size), segment.KindSnapshot, time.Unix(r.seconds, int64(r.nanoseconds))
			if r.isData {
				e.Kind = segment.KindData
			}
			if err := fn(e); err != nil {
				return err
			}
		}
	}
	return nil
}

// SegmentsOften is Segments for a caller that comes back. It keeps the catalog in memory.
func (c *Copy) SegmentsOften(fn func(segment.Entry) error) error {
	c.headMu.RLock()
	catalog, x := c.catalogOf(c.head, c.DB.Snapshot()), c.index
	c.headMu.RUnlock()
	defer catalog.Close()
	return catalog.withMetadata(func(fn func(segment.Entry) error) error { return x.each(catalog, fn) }, fn)
}
