package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
)

// A streamError says which stream of a head could not be read.
type streamError struct {
	stream journal.Stream
	err    error
}

func (e streamError) Error() string {
	if errors.Is(e.err, segment.ErrLost) {
		return e.err.Error() + "; --accept-rollback goes back to the newest state that can be read"
	}
	return e.err.Error()
}

func (e streamError) Unwrap() error { return e.err }

// unreadableStream returns the stream that kept a head from loading, if that is
// lost or needs a store that is away.
func unreadableStream(err error, survey *history.Survey) (journal.Stream, bool) {
	e, ok := errors.AsType[streamError](err)
	return e.stream, ok && (errors.Is(err, segment.ErrLost) || errors.Is(err, segment.ErrUnavailable) && len(survey.Missed) > 0)
}

// goBack loads the newest state that can be read, after a head has failed to
// load. An entry of the journal can hold many syncs, so the heads before it are
// tried first. Where they are gone, the entries before the lost one remain.
func (v *Volume) goBack(ctx context.Context, newest journal.Head, failure error) error {
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		return err
	}
	older := survey.Heads
	if v.opts.Head != "" {
		older = survey.Lineage(newest, nil).Ancestors
	}
	var lost []journal.Stream
	var rest, restOf journal.Head // what can be read of the newest head that has any such part
	noteFailure := func(head journal.Head, err error) bool {
		stream, ok := unreadableStream(err, survey)
		if lost = append(lost, stream); ok && rest.Line == "" {
			rest, restOf = head.Before(stream), head
		}
		return ok
	}
	if _, ok := unreadableStream(failure, survey); !ok {
		return failure
	}
	// Catching up reads only the later streams, and the first lost one is what counts.
	if failure = v.loadWhole(ctx, newest); failure == nil || !noteFailure(newest, failure) {
		return failure
	}
	for _, found := range older {
		if found.Digest == "" || found.Number.Compare(newest.Number) > 0 {
			continue
		}
		head, err := v.heads.Load(ctx, found)
		if err != nil {
			return err
		} else if slices.ContainsFunc(lost, head.Needs) {
			continue
		}
		if builds, _ := restOf.BuildsOn(head); rest.Line != "" && builds && rest.Covers(head) {
			break
		}
		if err := v.loadWhole(ctx, head); err == nil || !noteFailure(head, err) {
			return err
		}
	}
	if rest.Line == "" {
		return fmt.Errorf("no head can be read: %w", errors.Unwrap(failure))
	}
	return v.loadWhole(ctx, rest)
}

// loadNamed shows the head that the options name, whatever has come since.
func (v *Volume) loadNamed(ctx context.Context) error {
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		return err
	}
	found, err := survey.Find(v.opts.Head)
	if err != nil {
		return err
	}
	head, err := v.heads.Load(ctx, found)
	if err != nil {
		return err
	}
	if err = v.loadWhole(ctx, head); err != nil && v.opts.Rollback == AcceptRollback {
		if err = v.goBack(ctx, head, err); err == nil {
			v.tellAge()
		}
	}
	return err
}

// tellAge says what a volume that has gone back is showing.
func (v *Volume) tellAge() {
	made := v.current().Time
	v.opts.Log.Warn().Msgf("going back to the state of %s, which is %v old; later changes are left out",
		made.Local().Format(time.DateTime), max(0, v.opts.now().Sub(made)).Round(time.Second))
}
