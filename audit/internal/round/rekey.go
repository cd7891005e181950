package round

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize/english"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// RebuildKey reads the segments that have no pads under the current key, and
// gives them some. With all, it first draws a new key.
func (r *Runner) RebuildKey(ctx context.Context, all bool, progress check.Progress) (rebuilt int, err error) {
	if _, ok := r.Keys.Master(); !ok {
		return 0, errors.New("an audit-only key cannot be rebuilt; export it again")
	}
	if r.Keys.Mode() == keystore.TagsDerived && !all {
		return 0, nil
	}
	ctx, rd, err := r.begin(ctx, ledger.KindKeyRebuild, Request{NoRepair: true, Progress: progress})
	if err != nil {
		return 0, err
	}
	defer rd.End()
	rd.ProbeStores(ctx)
	if ctx.Err() != nil { // an interrupted probe leaves no note
		return 0, context.Cause(ctx)
	}
	if r.Ledger.Stores().AnySilent() {
		return 0, fmt.Errorf("rebuilding the key needs every store: %s", rd.event.Event().Notes[0])
	}
	if all {
		if err := r.Keys.RotateKey(); err != nil {
			return 0, err
		}
	}
	_, current := r.Keys.CurrentKey()
	entries, err := catalog.Read(catalog.Filter(r.Volume.Segments, func(e segment.Entry) bool {
		tags, err := r.Segments.Tags(e.Info)
		return err != nil || tags.KeyID != current
	}))
	if err != nil {
		return 0, err
	}

	var failures []error
	progress.Report("reading", 0, len(entries))
	for i, e := range entries {
		err := rd.throttle.Do(ctx, func() error { return r.rebuildPads(ctx, rd, e) })
		if ctx.Err() != nil {
			return rebuilt, context.Cause(ctx)
		}
		if err == nil {
			rebuilt++
		} else if rd.recorder.StillNeeded(ctx, e) {
			failures = append(failures, err)
			rd.prober.DetectOutages(ctx)
			if r.Ledger.Stores().AnySilent() {
				break
			}
		}
		progress.Report("reading", i+1, len(entries))
	}
	if len(failures) > 0 {
		left := len(entries) - rebuilt
		return rebuilt, fmt.Errorf("%d %s got no new pads: %w", left, english.PluralWord(left, "segment", "segments"), failures[0])
	}
	return rebuilt, nil
}

// rebuildPads gives one segment pads, and tests it with them unless it is damaged.
func (r *Runner) rebuildPads(ctx context.Context, rd *round, e segment.Entry) error {
	scan, err := r.Segments.Scan(ctx, e.Info)
	if err != nil {
		return err
	}
	defer scan.Close()
	damaged := slices.ContainsFunc(scan.States, segment.State.Damaged)
	if damaged {
		check.Suspect(r.Ledger, r.Gate, e.ID)
	}
	if err := scan.Rekey(); err != nil || damaged {
		return err
	}
	rd.event.CountTested(1)
	_, err = rd.sampler.Sample(ctx, e)
	return err
}
