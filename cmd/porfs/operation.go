package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

// busyPatience is how long a command waits for a process that has the volume
// and does not answer for it.
const busyPatience = time.Minute

// An access says how an operation needs the volume to be open.
type access int

const (
	reading           access = iota
	writingIfPossible        // reading will do if another machine has the lease
	writing
)

// A progress function may be called from several goroutines.
type progress = func(ui.Step)

// An operation is the part of a command that needs the volume. It runs in the
// process that has it open, so its arguments and its result must survive JSON.
type operation[Args, Result any] struct {
	name string
	run  func(context.Context, *session, Args, progress) (Result, error)
}

// operations are those that other processes can ask for, by name.
var operations = map[string]func(context.Context, *session, json.RawMessage, progress) (any, error){}

func define[Args, Result any](name string, run func(context.Context, *session, Args, progress) (Result, error)) operation[Args, Result] {
	operations[name] = func(ctx context.Context, s *session, data json.RawMessage, show progress) (any, error) {
		var args Args
		if err := json.Unmarshal(data, &args); err != nil {
			return nil, err
		}
		return run(ctx, s, args, show)
	}
	return operation[Args, Result]{name, run}
}

// call runs the operation on the volume that a VOLUME argument names.
func (o operation[Args, Result]) call(ctx context.Context, g *globals, volume string, need access, args Args) (result Result, err error) {
	t, err := g.find(ctx, volume)
	if err != nil {
		return result, err
	}
	return o.callOn(ctx, g, t, need, args)
}

// callOn asks the process that has the volume, or else opens it.
func (o operation[Args, Result]) callOn(ctx context.Context, g *globals, t target, need access, args Args) (result Result, err error) {
	bar := ui.NewProgress(os.Stderr)
	defer bar.Close()
	if m := t.mount; m != nil && m.Follower && m.Audits && need != writing {
		if err := m.Call(ctx, o.name, args, &result, bar.Show); !errors.Is(err, control.ErrGone) {
			return result, err
		}
	}
	looking := t.elsewhere() && need != writing
	if looking {
		need = reading
	} else if err := t.checkMovable(); err != nil {
		return result, err
	}
	err = whenFree(ctx, t, bar.Show, func() error {
		if owner, ok := t.owner(); ok && !looking {
			if need == writing && !owner.Writer || t.elsewhere() {
				return cmp.Or(t.checkMovable(), control.ErrGone) // soon enough: it is a single command
			}
			if need == writing {
				writeBack(owner.Dir)
			}
			return owner.Call(ctx, o.name, args, &result, bar.Show)
		}
		s, err := g.openFor(ctx, t, need)
		if err != nil {
			return err
		}
		result, err = o.run(ctx, s, args, bar.Show)
		if closeErr := s.close(ctx); err == nil && need == writing {
			return closeErr
		} else if err == nil && closeErr != nil {
			s.log.Warn().Err(closeErr).Msg("closing the volume")
		}
		return err
	})
	return result, err
}

// whenFree repeats an attempt while another process has the volume, or is closing it.
func whenFree(ctx context.Context, t target, show progress, attempt func() error) error {
	for began, lastAlive := time.Now(), time.Now(); ; {
		err := attempt()
		if !errors.Is(err, control.ErrGone) && !errors.Is(err, fs.ErrBusy) || time.Since(lastAlive) > busyPatience {
			return err
		}
		if _, ok := t.owner(); ok {
			lastAlive = time.Now()
		}
		if time.Since(began) > 2*time.Second {
			show(ui.Step{Note: "waiting for another porfs process to finish with the volume"})
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// openFor opens a session for one command.
func (g *globals) openFor(ctx context.Context, t target, need access) (*session, error) {
	mode := fs.Write
	if need == reading {
		mode = fs.Inspect
	}
	opts, err := g.volumeOptions(mode)
	if err != nil {
		return nil, err
	}
	s, err := openSession(ctx, t, opts, auditSettings{lookOnly: need == reading && t.elsewhere()})
	if need == reading && opts.Rollback == fs.RefuseRollback && (errors.Is(err, fs.ErrForked) || errors.Is(err, anchor.ErrNoHead)) {
		// The status then tells of the head that is in the way.
		opts.Rollback = fs.KeepLocal
		if own, ownErr := openSession(ctx, t, opts, auditSettings{lookOnly: true}); ownErr == nil {
			s, err = own, nil
		}
	}
	if err != nil && need == writingIfPossible && !errors.Is(err, fs.ErrBusy) {
		opts.Log.Debug().Err(err).Msg("going on without the lease")
		return g.openFor(ctx, t, reading)
	} else if err != nil {
		return nil, err
	}
	if t.elsewhere() {
		return s, nil // other commands mean another place
	}
	if _, pending, _ := s.volume.Pending(); pending && need == writingIfPossible {
		_ = s.volume.Sync(ctx) // the audit tells if that has failed
	}
	// Others can then ask this process instead of waiting for it. On a full
	// disk they wait.
	if err := s.serve(control.Record{}); err != nil {
		s.log.Debug().Err(err).Msg("other commands must wait")
	}
	return s, nil
}

// writeBack has the kernel hand over what programs have written through mmap.
func writeBack(mountPoint string) {
	if fd, err := unix.Open(mountPoint, unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd) // a write that failed was reported to the program that made it
		_ = unix.Close(fd)
	}
}
