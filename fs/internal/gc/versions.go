package gc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
)

// Versions are the garbage in stores that lock objects, where a deletion only hides one.
type Versions struct {
	Destroyed, Locked Amount
}

// A reaper destroys the versions in one store that nothing needs, once their locks have run out.
//
// Whoever has stolen the credentials can hide or overwrite an object that is needed. So no
// version of such an object goes, unless the current one has the same bytes.
type reaper struct {
	*Parts
	config anchor.Config
	store  backend.Versioned
	dryRun bool
	head   anchor.Number
	needed *local.Catalog
	since  time.Time // what is no later is from an earlier volume in this place

	batch  []reaping
	count  int // of the versions in that
	report *Versions

	oldestLeft map[string]backend.Version // by prefix, the oldest hidden version that stays
	olderKey   bool                       // a piece under an older key stays
}

// A reaping is the versions of one object, and those of them that are garbage.
type reaping struct {
	prefix           string
	history, garbage []backend.Version
}

// FreeVersions destroys the versions that may go, if the volume has or had a lock. A dry run only counts them.
func (c *Collector) FreeVersions(ctx context.Context, dryRun bool) (report Versions, err error) {
	if c.parts.Stores.Config().Lock == nil {
		return report, nil
	} else if dryRun {
		_, err := freeVersions(ctx, &c.parts, true, &report)
		return report, err
	}
	err = c.Exclusively(ctx, func(ctx context.Context) error {
		if _, err := requireNoFork(ctx, &c.parts); err != nil {
			return err
		} else if err := secureHead(ctx, &c.parts); err != nil {
			return err
		}
		_, err := freeVersions(ctx, &c.parts, false, &report)
		return err
	})
	return report, err
}

// freeVersions reports whether a version stays that an older key opens.
func freeVersions(ctx context.Context, parts *Parts, dryRun bool, report *Versions) (olderKey bool, err error) {
	config, head := parts.Stores.Config(), parts.Local.Head().Number
	if config.Lock == nil {
		return false, nil
	}
	needed := parts.Local.Catalog()
	defer needed.Close()
	for _, slot := range config.SlotsAt(config.Lock.Stores).List() {
		if store := parts.Stores.Pool().At(slot).Versions; store != nil && err == nil {
			r := &reaper{
				Parts: parts, config: config, store: store, dryRun: dryRun, head: head, needed: needed,
				report: report, oldestLeft: map[string]backend.Version{},
			}
			err = r.run(ctx)
			olderKey = olderKey || r.olderKey
		}
	}
	return olderKey, err
}

func (r *reaper) run(ctx context.Context) error {
	if err := r.findStart(ctx); err != nil {
		return err
	}
	for _, prefix := range []string{segment.Prefix, anchor.HeadPrefix, anchor.ConfigPrefix, anchor.LeasePrefix, backend.MarkPrefix, remote.ReserveName} {
		err := backend.EachHistory(ctx, r.store, prefix, func(history []backend.Version) error {
			if len(history) > 1 || history[0].Marker {
				garbage, ours, err := r.garbageOf(history)
				if err != nil {
					return err
				} else if ours {
					r.batch, r.count = append(r.batch, reaping{prefix, history, garbage}), r.count+len(history)
				}
			}
			if err := r.Stores.AwaitTurn(ctx, len(history)); err != nil || r.count < deleteBatch {
				return err
			}
			return r.reap(ctx)
		})
		if err != nil {
			return err
		}
	}
	if err := r.reap(ctx); err != nil || len(r.config.OlderKeys) == 0 {
		return err
	}
	for _, prefix := range []string{anchor.HeadPrefix, anchor.ConfigPrefix} {
		if v, ok := r.oldestLeft[prefix]; ok {
			label, err := anchor.ReadLabel(ctx, r.store, v)
			if r.olderKey = r.olderKey || label.Key < r.config.Current().Key; err != nil {
				return err
			}
		}
	}
	return nil
}

// findStart looks for the last configuration of another volume, whose objects somebody may yet want back.
func (r *reaper) findStart(ctx context.Context) error {
	err := backend.EachHistory(ctx, r.store, anchor.ConfigPrefix, func(history []backend.Version) error {
		for i, v := range history {
			if v.Marker || i == 0 {
				continue
			}
			if label, err := anchor.ReadLabel(ctx, r.store, v); err != nil {
				return err
			} else if label.Volume != "" && label.Volume != r.config.Volume {
				r.since = history[i-1].ModTime
				break
			}
		}
		return errEnough
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// garbageOf returns the versions of an object that nothing needs, without markers.
func (r *reaper) garbageOf(history []backend.Version) (garbage []backend.Version, ours bool, err error) {
	current := history[0]
	piece, isPiece := r.Stores.Client.PieceOf(current.Name)
	number, isHead := anchor.HeadNumber(current.Name)
	var all bool
	switch {
	case isPiece:
		_, needed, err := r.needed.Lookup(piece.Segment)
		if err != nil {
			return nil, false, err
		}
		all = current.Marker && !needed
	case isHead:
		all = current.Marker && number.Compare(r.head) < 0
	case anchor.IsClaim(current.Name), current.Name == remote.ReserveName, strings.HasPrefix(current.Name, backend.MarkPrefix):
		all = true
	case anchor.Lockable(current.Name) && !segment.IsPieceName(current.Name): // the configuration, which has just been checked
		all = !current.Marker
	default:
		return nil, false, nil
	}
	for _, v := range history[1:] {
		same := !current.Marker && v.ETag != "" && v.ETag == current.ETag && v.Size == current.Size
		if !v.Marker && (all || same) && v.ModTime.After(r.since) && (r.config.Lock.Active() || !v.ModTime.After(r.config.Lock.Ended)) {
			garbage = append(garbage, v)
		}
	}
	return garbage, true, nil
}

// reap takes a marker only after all versions before it, or one of those would come back.
func (r *reaper) reap(ctx context.Context) (err error) {
	batch := r.batch
	r.batch, r.count = nil, 0
	var due, markers []backend.Version
	for _, object := range batch {
		for _, v := range object.garbage {
			if !anchor.Lockable(v.Name) || r.Now().Sub(v.ModTime) >= r.config.Lock.Period() {
				due = append(due, v)
			}
		}
	}
	gone := map[backend.Version]bool{}
	if !r.dryRun {
		kept, err := r.store.Destroy(ctx, due)
		if err != nil {
			return err
		}
		for _, v := range due {
			gone[v] = true
		}
		for _, v := range kept {
			gone[v] = false
		}
	}
	for _, object := range batch {
		r.note(object, gone)
		for _, v := range slices.Backward(object.history) {
			if v.Marker && v.ModTime.After(r.since) {
				markers = append(markers, v)
			} else if !gone[v] {
				break
			}
		}
	}
	if !r.dryRun {
		_, err = r.store.Destroy(ctx, markers)
	}
	return err
}

func (r *reaper) note(object reaping, gone map[backend.Version]bool) {
	for _, v := range object.garbage {
		total := &r.report.Destroyed
		if !gone[v] {
			total = &r.report.Locked
			if oldest := cmp.Or(r.oldestLeft[object.prefix], v); !oldest.ModTime.Before(v.ModTime) {
				r.oldestLeft[object.prefix] = v
			}
			piece, isPiece := r.Stores.Client.PieceOf(v.Name)
			r.olderKey = r.olderKey || isPiece && piece.Key != r.config.Current().Key
		}
		total.Objects++
		total.Bytes += v.Size
	}
}
