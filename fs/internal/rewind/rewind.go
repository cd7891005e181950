// Package rewind brings a store that keeps versions back to an earlier time. It only adds
// versions: a copy of each object that has since been changed or deleted, and a marker over
// each that has since been made. It leaves the lease alone, and all that is no object of a volume.
package rewind

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/parallel"
)

const (
	parallelCopies = 16
	hideBatch      = 1000
)

// A Job is one rewind of one store.
type Job struct {
	Store *backend.Member // whose Versions is set
	AsOf  time.Time
	// Lock, if set, is given to the copies. Unlocked then says whether the store has refused it.
	Lock     *backend.Retention
	Unlocked atomic.Bool
	Progress func(done int64) // is told the objects so far
}

// A Count is what a rewind does.
type Count struct {
	Revived, Hidden, Unchanged int64
	RevivedBytes               int64
	// Earliest is the first time of which both a configuration and a head are left, and is
	// zero if there is none. Latest is the time of the newest version of any object.
	Earliest, Latest time.Time
}

// An action says what becomes of an object.
type action int

const (
	leave action = iota
	revive
	hide
)

func (j *Job) each(ctx context.Context, prefix string, fn func(history []backend.Version, then backend.Version, todo action) error) error {
	return backend.EachHistory(ctx, j.Store.Versions, prefix, func(history []backend.Version) error {
		now := history[0]
		then, existed := backend.AsOf(history, j.AsOf)
		switch {
		case !anchor.Lockable(now.Name):
			return nil
		case !existed && !now.Marker:
			return fn(history, now, hide)
		case existed && then != now && (now.Marker || now.ETag == "" || now.ETag != then.ETag || now.Size != then.Size):
			return fn(history, then, revive)
		}
		return fn(history, then, leave)
	})
}

// prefixes are in the order in which objects need each other.
var prefixes = []string{segment.Prefix, anchor.HeadPrefix, anchor.ConfigPrefix}

// Count writes nothing.
func (j *Job) Count(ctx context.Context) (c Count, err error) {
	oldest := map[string]time.Time{}
	for _, prefix := range prefixes {
		err := j.each(ctx, prefix, func(history []backend.Version, v backend.Version, todo action) error {
			switch {
			case todo == revive:
				c.Revived, c.RevivedBytes = c.Revived+1, c.RevivedBytes+v.Size
			case todo == hide:
				c.Hidden++
			case v.Name != "":
				c.Unchanged++
			}
			for _, v := range history {
				if first, ok := oldest[prefix]; !v.Marker && (!ok || v.ModTime.Before(first)) {
					oldest[prefix] = v.ModTime
				}
			}
			if history[0].ModTime.After(c.Latest) {
				c.Latest = history[0].ModTime
			}
			return nil
		})
		if err != nil {
			return c, err
		}
	}
	if times := []time.Time{oldest[anchor.ConfigPrefix], oldest[anchor.HeadPrefix]}; !slices.ContainsFunc(times, time.Time.IsZero) {
		c.Earliest = slices.MaxFunc(times, time.Time.Compare)
	}
	return c, nil
}

// Run can be interrupted, and run again. It brings an object back only after those that it
// needs, and hides one only after those that need it.
func (j *Job) Run(ctx context.Context) error {
	var done atomic.Int64
	for _, prefix := range prefixes {
		g, copying := parallel.WithContext(ctx)
		g.SetLimit(parallelCopies)
		err := j.each(copying, prefix, func(_ []backend.Version, v backend.Version, todo action) error {
			if todo == revive {
				g.Go(func() error {
					defer func() { j.Progress(done.Add(1)) }()
					return j.write(copying, func(ctx context.Context) error { return j.Store.Versions.Revive(ctx, v) })
				})
			}
			return nil
		})
		if failure := g.Wait(); failure != nil {
			return failure
		} else if err != nil {
			return err
		}
	}
	for _, prefix := range slices.Backward(prefixes) {
		var names []string
		flush := func() error {
			err := j.Store.Delete(ctx, names...)
			j.Progress(done.Add(int64(len(names))))
			names = nil
			return err
		}
		err := j.each(ctx, prefix, func(_ []backend.Version, v backend.Version, todo action) error {
			if todo == hide {
				names = append(names, v.Name)
			}
			if len(names) < hideBatch {
				return nil
			}
			return flush()
		})
		if err == nil {
			err = flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// write makes a request with the job's lock, or without it if the store refuses that.
func (j *Job) write(ctx context.Context, request func(context.Context) error) error {
	if j.Lock != nil && !j.Unlocked.Load() {
		if err := request(backend.WithRetention(ctx, *j.Lock)); !errors.Is(err, backend.ErrNoLocks) {
			return err
		}
		j.Unlocked.Store(true)
	}
	return request(ctx)
}
