package operation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

// An Access says how an operation needs the volume to be open.
type Access int

// With WriteIfPossible, reading will do if the lease cannot be taken.
const (
	Read Access = iota
	WriteIfPossible
	Write
)

// A Caller is what an operation needs from the command that calls it.
type Caller struct {
	// Options says how to open the volume, if no other process has it.
	Options func(fs.Mode) (fs.Options, error)
	// Progress is where progress is shown.
	Progress io.Writer
}

// Call sends the operation to the process that has the volume. If there is
// none, it opens the volume and runs the operation here.
func (o Operation[Args, Result]) Call(ctx context.Context, c Caller, t session.Target, need Access, args Args) (result Result, err error) {
	bar := ui.NewProgress(c.Progress)
	defer bar.Close()
	// A read-only mount that was named, and has an auditor of its own, answers for itself.
	if m := t.Mount; m != nil && m.Follower && m.Audits && need != Write {
		if err := m.Call(ctx, o.name, args, &result, bar.Show); !errors.Is(err, control.ErrGone) {
			return result, err
		}
	}
	// The owner cannot answer for a copy of the volume at another address.
	readsCopy := t.Elsewhere() && need != Write
	if readsCopy {
		need = Read
	} else if err := t.CheckMovable(); err != nil {
		return result, err
	}
	err = t.RetryWhileBusy(ctx, bar.Show, func() (err error) {
		owner, ok := t.Owner()
		if !ok || readsCopy {
			result, err = o.runHere(ctx, c, t, need, args, bar.Show)
			return err
		}
		if need == Write && !owner.Writer || t.Elsewhere() {
			// The owner is a single command, so it is worth waiting for.
			return cmp.Or(t.CheckMovable(), control.ErrGone)
		}
		if o.acknowledges && owner.Dir != "" {
			if err := awaitMappedPages(ctx, owner, bar.Show); err != nil {
				return err
			}
		}
		return owner.Call(ctx, o.name, args, &result, bar.Show)
	})
	return result, err
}

// runHere opens the volume for the length of one operation.
func (o Operation[Args, Result]) runHere(ctx context.Context, c Caller, t session.Target, need Access, args Args, show Progress) (result Result, err error) {
	s, need, err := c.open(ctx, t, need)
	if err != nil {
		return result, err
	}
	if !t.Elsewhere() { // other commands mean the volume at its usual address
		if _, pending, _ := s.Volume.Pending(); pending && need == WriteIfPossible {
			_ = s.Volume.Sync(ctx) // the audit reports a failure
		}
		// Other commands can then ask this process instead of waiting for it.
		if server, err := s.Serve(control.Record{}, Handler(s)); err == nil {
			defer server.Close()
		} else { // as on a full disk
			s.Log.Debug().Err(err).Msg("other commands must wait")
		}
	}
	result, err = o.run(ctx, s, args, show)
	closeErr := s.Close(ctx)
	if closeErr != nil && need == Write && !o.acknowledges {
		closeErr = fmt.Errorf("%s is done, but %w", o.name, closeErr)
	}
	if err != nil || need == Write {
		return result, cmp.Or(err, closeErr)
	}
	if closeErr != nil {
		s.Log.Warn().Err(closeErr).Msg("closing the volume")
	}
	return result, nil
}

// open opens a session for one command, and returns the access that it got.
func (c Caller) open(ctx context.Context, t session.Target, need Access) (*session.Session, Access, error) {
	mode := fs.Write
	if need == Read {
		mode = fs.Inspect
	}
	opts, err := c.Options(mode)
	if err != nil {
		return nil, need, err
	}
	s, err := session.Open(ctx, t, opts, session.Auditing{NoRepair: need == Read && t.Elsewhere()})
	switch {
	case need == Read && opts.Rollback == fs.RefuseRollback && (errors.Is(err, fs.ErrForked) || errors.Is(err, anchor.ErrNoHead)):
		// This machine's own state can still be shown, and its status names the head that is in the way.
		opts.Rollback = fs.KeepLocal
		if local, err := session.Open(ctx, t, opts, session.Auditing{NoRepair: true}); err == nil {
			return local, need, nil
		}
	case need == WriteIfPossible && err != nil && !errors.Is(err, fs.ErrBusy):
		opts.Log.Debug().Err(err).Msg("going on without the lease")
		return c.open(ctx, t, Read)
	}
	return s, need, err
}

// CallAuditor runs the operation with an auditor that has an audit-only key, and
// so no volume. Only Status, Audit, AuditLog and StatusPage can be run in this way.
func (o Operation[Args, Result]) CallAuditor(ctx context.Context, c Caller, auditor *audit.Auditor, args Args) (Result, error) {
	bar := ui.NewProgress(c.Progress)
	defer bar.Close()
	return o.run(ctx, &session.Session{Auditor: auditor}, args, bar.Show)
}

// CallSession runs the operation in a session that this process has open.
func (o Operation[Args, Result]) CallSession(ctx context.Context, s *session.Session, args Args, show Progress) (result Result, err error) {
	err = s.Do(ctx, func(ctx context.Context) (err error) {
		result, err = o.run(ctx, s, args, show)
		return err
	})
	return result, err
}
