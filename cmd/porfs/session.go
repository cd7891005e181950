package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/fs"
)

// A session is a volume and its auditor, open in this process for a mount or
// for one command.
type session struct {
	target
	mode    fs.Mode
	log     zerolog.Logger
	volume  *fs.Volume
	auditor *audit.Auditor
	// stopAlerts, if set, delivers the alerts that the last audits have raised.
	stopAlerts func()

	server  *control.Server
	unmount func(context.Context, progress) error // nil without a mount

	ctx    context.Context // ends when the session begins to close
	cancel context.CancelFunc
	mu     sync.Mutex // orders the start of work with that
	work   sync.WaitGroup
}

func openSession(ctx context.Context, t target, opts fs.Options, settings auditSettings) (*session, error) {
	// The volume can meet damage before there is an auditor to tell.
	var auditor atomic.Pointer[audit.Auditor]
	early := make(chan segment.Info, 1024)
	opts.OnHead = func() {
		if a := auditor.Load(); a != nil {
			a.Wake()
		}
	}
	alsoTell := opts.OnDamage
	opts.OnDamage = func(info segment.Info) {
		if alsoTell != nil {
			alsoTell(info)
		}
		if a := auditor.Load(); a != nil {
			a.Suspect(info)
			return
		}
		select {
		case early <- info:
		default: // the next listing finds the rest
		}
	}

	s := &session{target: t, mode: opts.Mode, log: opts.Log}
	var err error
	if s.volume, err = fs.Open(ctx, t.state, opts); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if s.auditor, err = settings.open(s); err != nil {
		s.cancel()
		return nil, errors.Join(err, s.volume.Close(ctx))
	}
	for auditor.Store(s.auditor); len(early) > 0; {
		s.auditor.Suspect(<-early)
	}
	return s, nil
}

// enter admits work that close must wait for, unless it is too late.
func (s *session) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil {
		s.work.Add(1)
	}
	return s.ctx.Err() == nil
}

// background runs fn until the session closes.
func (s *session) background(fn func(context.Context)) {
	if s.enter() {
		go func() {
			defer s.work.Done()
			fn(s.ctx)
		}()
	}
}

// serve lets other commands use the session.
func (s *session) serve(record control.Record) (err error) {
	record.Volume, record.Writer, record.Follower = s.state.ID(), s.mode == fs.Write, s.mode == fs.Follow
	if named, _, ok := s.state.Elsewhere(); ok {
		record.Store = named.String()
	}
	s.server, err = registry(s.home).Serve(record, s.handle)
	return err
}

func (s *session) handle(ctx context.Context, name string, args json.RawMessage, show progress) (any, error) {
	if name == unmountOperation && s.unmount != nil {
		return nil, s.unmount(ctx, show)
	}
	run, ok := operations[name]
	if !ok {
		return nil, fmt.Errorf("the volume is open in a version of porfs that cannot do %q; unmount it and mount it again", name)
	}
	if !s.enter() {
		return nil, control.ErrGone
	}
	defer s.work.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	result, err := run(ctx, s, args, show)
	if err != nil && s.ctx.Err() != nil {
		return nil, control.ErrGone // the client tries again by itself
	}
	return result, err
}

// closeVolume ends all work, uploads what is pending, and closes the volume.
func (s *session) closeVolume(ctx context.Context) error {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.work.Wait()
	if s.stopAlerts != nil {
		s.stopAlerts()
	}
	if err := s.auditor.Close(); err != nil {
		s.log.Warn().Err(err).Msg("the latest verdicts are not kept")
	}
	return s.volume.Close(ctx)
}

func (s *session) stopServing() {
	if s.server != nil {
		s.server.Close()
	}
}

func (s *session) close(ctx context.Context) error {
	defer s.stopServing()
	return s.closeVolume(ctx)
}
