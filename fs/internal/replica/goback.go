package replica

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

// unreadableStream returns the stream that kept a head from loading, if that is
// lost or needs a store that is away.
func unreadableStream(err error, survey *history.Survey) (journal.Stream, bool) {
	e, ok := errors.AsType[streamError](err)
	return e.stream, ok && (errors.Is(err, segment.ErrLost) || errors.Is(err, segment.ErrUnavailable) && len(survey.Missed) > 0)
}

// goBack loads the newest state that can be read, after a head has failed to
// load. An entry of the journal can hold many syncs, so the heads before it are
// tried first. Where they are gone, the entries before the lost one remain.
func (l *loader) goBack(ctx context.Context, newest journal.Head, failure error) error {
	survey, err := l.Stores.Heads.Survey(ctx)
	if err != nil {
		return err
	}
	older := survey.Heads
	if l.Head != "" {
		older = survey.Lineage(newest, nil).Ancestors
	}
	var lost []journal.Stream
	var prefix, prefixOf journal.Head // what can be read of the newest head that has any such part
	noteFailure := func(head journal.Head, err error) bool {
		stream, ok := unreadableStream(err, survey)
		lost = append(lost, stream)
		if ok && prefix.Timeline == "" {
			prefix, prefixOf = head.Before(stream), head
		}
		return ok
	}
	if _, ok := unreadableStream(failure, survey); !ok {
		return failure
	}
	// The head may be one that this database began. Its changes are about to be in
	// no later head, so they are kept aside, and the head stays as a branch.
	if l.Local.DB.Dirty() {
		if err := l.Local.SetAside(); err != nil {
			return err
		}
	}
	l.Local.ClearProposal()
	// Catching up reads only the later streams, and the first lost one is what counts.
	failure = l.loadWhole(ctx, newest)
	if failure == nil || !noteFailure(newest, failure) {
		return failure
	}
	for _, found := range older {
		if found.Digest == "" || found.Number.Compare(newest.Number) > 0 {
			continue
		}
		head, err := l.Stores.Heads.Load(ctx, found)
		if err != nil {
			return err
		} else if slices.ContainsFunc(lost, head.Needs) {
			continue
		}
		if builds, _ := prefixOf.BuildsOn(head); prefix.Timeline != "" && builds && prefix.Covers(head) {
			break
		}
		if err := l.loadWhole(ctx, head); err == nil || !noteFailure(head, err) {
			return err
		}
	}
	if prefix.Timeline == "" {
		return fmt.Errorf("no head can be read: %w", errors.Unwrap(failure))
	}
	return l.loadWhole(ctx, prefix)
}

// loadNamed shows the head that the options name, whatever has come since.
func (l *loader) loadNamed(ctx context.Context) error {
	survey, err := l.Stores.Heads.Survey(ctx)
	if err != nil {
		return err
	}
	found, err := survey.Find(l.Head)
	if err != nil {
		return err
	}
	head, err := l.Stores.Heads.Load(ctx, found)
	if err != nil {
		return err
	}
	if err = l.loadWhole(ctx, head); err != nil && l.AcceptRollback {
		if err = l.goBack(ctx, head, err); err == nil {
			l.logAge()
		}
	}
	return err
}

// logAge says what a volume that has gone back is showing.
func (l *loader) logAge() {
	made := l.Local.Head().Time
	l.Log.Warn().Msgf("going back to the state of %s, which is %v old; later changes are left out",
		made.Local().Format(time.DateTime), max(0, l.Now().Sub(made)).Round(time.Second))
}
