package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// RebuildKey gives pads to the segments that have none, by reading them once.
// With all, it draws a new α and does so for every segment, which makes
// audit-only keys that were lent out useless for forging. It uploads nothing,
// and returns how many segments it gave pads. After an error, calling it again
// without all completes a rebuild.
func (a *Auditor) RebuildKey(ctx context.Context, all bool, progress Progress) (rebuilt int, err error) {
	keys := a.opts.Keys
	if _, ok := keys.Master(); !ok {
		return 0, errors.New("an audit-only key cannot be rebuilt; export it again")
	}
	if keys.Mode() == keystore.TagsDerived && !all {
		return 0, nil
	}
	ctx, r, err := a.begin(ctx, "key rebuild", Request{NoRepair: true, Progress: progress})
	if err != nil {
		return 0, err
	}
	defer r.end()
	if r.greet(ctx); r.anySilent() {
		return 0, fmt.Errorf("rebuilding the key needs every store: %s", r.event.Notes[0])
	}
	if all {
		if err := keys.RotateKey(); err != nil {
			return 0, err
		}
	}
	entries, err := catalog(a.opts.Volume)
	if err != nil {
		return 0, err
	}
	_, current := keys.CurrentKey()
	entries = slices.DeleteFunc(entries, func(e segment.Entry) bool {
		tags, err := keys.Tags(e.ID[:], e.N())
		return err == nil && tags.KeyID == current
	})

	var failures []error
	progress.report("reading", 0, len(entries))
	for i, e := range entries {
		err := r.giveWay(ctx, func() error { return r.rekey(ctx, e) })
		if ctx.Err() != nil {
			return rebuilt, context.Cause(ctx)
		} else if err == nil {
			rebuilt++
		} else if r.stillNeeded(ctx, e) {
			failures = append(failures, err)
			if r.probe(ctx); r.anySilent() {
				break
			}
		}
		progress.report("reading", i+1, len(entries))
	}
	if len(failures) > 0 {
		return rebuilt, fmt.Errorf("%s got no new pads: %w", plural(len(entries)-rebuilt, "segment", "segments"), failures[0])
	}
	return rebuilt, nil
}

func (r *round) rekey(ctx context.Context, e segment.Entry) error {
	scan, err := r.opts.Segments.Scan(ctx, e.Info)
	if err != nil {
		return err
	}
	defer scan.Close()
	damaged := slices.ContainsFunc(scan.States, segment.State.Damaged)
	if damaged {
		r.Suspect(e.Info)
	}
	if err := scan.Rekey(); err != nil || damaged {
		return err
	}
	r.record(func(e *Event) { e.Tested++ })
	_, err = r.sample(ctx, e) // under the new key
	return err
}
