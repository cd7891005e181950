// Package daemon is the life of a mount: it detaches from the terminal, serves
// the kernel and other commands, runs audits and alerts in the background, and
// unmounts. It does not know the command line, or what an operation does.
package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/internal/ctxsync"
)

// A Config says what to mount, and how.
type Config struct {
	Target session.Target
	Dir    string // the mount point, canonical
	// Volume has the mode fs.Write, or fs.Follow for a read-only mount. The daemon sets its log.
	Volume fs.Options
	Kernel fs.MountOptions
	Audits Audits
	Grace  time.Duration // for garbage collection
	// Caller is how a read-only mount reports damage to the volume's own auditor.
	Caller operation.Caller

	LogLevel zerolog.Level
	Version  string // for the log
}

func (c Config) readOnly() bool { return c.Volume.Mode == fs.Follow }

// A daemon serves one mount. It needs no lock: other goroutines reach it only
// through the control socket, which opens after all fields but closeErr are set.
type daemon struct {
	dir     string
	log     zerolog.Logger
	session *session.Session
	alerts  *alerter // nil without an alert command
	mount   *fs.Mount

	closed   chan struct{}
	closeErr error // set before closed is closed
}

// CheckMountPoint fails if no volume can be mounted on a folder. It leaves a dead mount, which
// keeps programs from writing into the folder beneath for as long as the volume takes to open.
func CheckMountPoint(dir string, kernel fs.MountOptions) error {
	switch {
	case !mounts.IsMountPoint(dir):
		return fs.CheckMount(dir, kernel)
	case mounts.IsDead(dir):
		return nil
	}
	return fmt.Errorf("a volume is already mounted on %s", dir)
}

// mountOver takes the place of a dead mount, if there is one.
func (d *daemon) mountOver(kernel fs.MountOptions) (err error) {
	if mounts.IsMountPoint(d.dir) {
		segment.Prepare() // which Mount would wait for while the folder is bare
	}
	if _, err := fs.ClearMount(d.dir); err != nil {
		return fmt.Errorf("clearing the dead mount: %w", err)
	} else if err := CheckMountPoint(d.dir, kernel); err != nil {
		return err
	}
	d.mount, err = d.session.Volume.Mount(d.dir, kernel)
	return err
}

// RunForeground serves a mount until it is unmounted or ctx ends, and logs to standard error.
// A standby is ready for the service manager once it has taken over, so that the services
// which need a writer start then.
func RunForeground(ctx context.Context, c Config) error {
	return run(ctx, c, ui.Log(os.Stderr), func(s *session.Session) error {
		leaveAutomounter()
		if !c.Volume.Wait || ctxsync.Closed(s.Volume.Writing()) {
			return notifyReady()
		}
		notifyStatus("Standing by while another machine writes")
		s.Go(func(ctx context.Context) {
			select {
			case <-s.Volume.Writing():
				notifyStatus("Writing")
				if err := notifyReady(); err != nil {
					s.Log.Error().Err(err).Msg("the service manager was not told that this mount is the writer")
				}
			case <-ctx.Done():
			}
		})
		return nil
	})
}

// run mounts the volume, calls ready, and returns when the mount has ended.
func run(ctx context.Context, c Config, log io.Writer, ready func(*session.Session) error) (err error) {
	var limiter sync.WaitGroup
	defer limiter.Wait()
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	limiter.Go(func() { limitHeap(running) })

	d := &daemon{dir: c.Dir, closed: make(chan struct{})}
	d.log = zerolog.New(log).Level(c.LogLevel).With().Timestamp().Logger()
	c.Volume.Log = d.log
	var damage operation.DamageQueue
	if c.readOnly() {
		c.Volume.OnDamage = damage.Add
	}
	auditing := session.Auditing{Every: c.Audits.Every, Prover: c.Audits.Prover}
	if c.Audits.Alert.Command != "" {
		d.alerts = newAlerter(c.Audits.Alert, c.Target.State.ID(), d.log)
		auditing.OnAlert = d.alerts.send
	}
	if d.session, err = openSession(ctx, c, auditing); err != nil {
		return err
	}
	if c.Volume.CacheDir != "" && c.Volume.CacheSize > 0 {
		if err := os.MkdirAll(c.Volume.CacheDir, 0o700); err != nil {
			d.log.Warn().Err(err).Msg("reads are not cached; choose another --cache-dir")
		}
	}

	err = d.startMonitoring(c.Audits.Listen)
	if err == nil {
		err = d.mountOver(c.Kernel)
	}
	if err != nil {
		return errors.Join(err, d.closeSession(ctx))
	}
	if c.Audits.Enabled {
		d.session.Go(func(ctx context.Context) { runAudits(ctx, d.session, c.Audits.Every, c.scrubPeriod()) })
	}
	if c.readOnly() {
		d.session.Go(func(ctx context.Context) { damage.Run(ctx, c.Caller, c.Target) })
	}
	d.session.Go(func(ctx context.Context) { d.session.Volume.KeepTidy(ctx, c.Grace) })
	d.session.Go(d.session.Volume.KeepSchedule)
	d.session.Go(d.session.Volume.KeepLocked)

	server, err := d.session.Serve(control.Record{Dir: c.Dir, Audits: c.Audits.Enabled}, d.handle)
	if err == nil {
		defer server.Close()
		d.log.Info().Str("store", c.Target.State.Stores()[0].Name()).Str("dir", c.Dir).Str("version", c.Version).Int("pid", os.Getpid()).Msg("mounted")
		err = ready(d.session)
	}
	if err == nil {
		d.awaitEnd(ctx, c.Volume.Wait)
	}
	d.closeErr = errors.Join(err, d.shutDown(context.WithoutCancel(ctx)))
	close(d.closed)
	d.log.Err(d.closeErr).Msg("unmounted")
	return d.closeErr
}

// awaitEnd returns when the mount is to be shut down. Where unmounting would let programs
// write into the folder beneath, it ends the process instead, and leaves a dead mount.
func (d *daemon) awaitEnd(ctx context.Context, hasStandby bool) {
	var replaced <-chan struct{}
	if hasStandby { // its clients must not go on reading an old state, and a restart makes it the standby
		replaced = d.session.Volume.Replaced()
	}
	select {
	case <-d.mount.Done():
	case <-ctx.Done():
	case <-d.session.Volume.Failed():
		d.log.Fatal().Msg("the daemon ends after an internal error; mount the volume again")
	case <-replaced:
		d.log.Fatal().Msg("the daemon ends because another machine has taken over; mount the volume again with --wait")
	}
}

// openSession waits for a command or an earlier daemon to finish, but not for a live mount.
func openSession(ctx context.Context, c Config, auditing session.Auditing) (s *session.Session, err error) {
	t := c.Target
	bar := ui.NewProgress(os.Stderr)
	defer bar.Close()
	err = t.RetryWhileBusy(ctx, bar.Show, func() (err error) {
		if owner, ok := t.Owner(); ok && !c.readOnly() {
			if !mounts.IsMountPoint(owner.Dir) {
				return control.ErrGone
			}
			if err := t.CheckMovable(); err != nil {
				return err
			}
			return fmt.Errorf("the volume is already mounted on %s, by process %d; a second mount can be --read-only", owner.Dir, owner.PID)
		}
		s, err = session.Open(ctx, t, c.Volume, auditing)
		if errors.Is(err, backend.ErrDenied) && errors.Is(err, anchor.ErrLeaseWrite) {
			return fmt.Errorf("%w, or mount with --read-only", err)
		}
		return err
	})
	return s, err
}

// handle answers a request on the control socket.
func (d *daemon) handle(ctx context.Context, name string, args json.RawMessage, show operation.Progress) (any, error) {
	if name == unmountRequest {
		return nil, d.handleUnmount(ctx, show)
	}
	if !ctxsync.Closed(d.session.Volume.Writing()) {
		catchUp(ctx, d.session)
	}
	return operation.Handler(d.session)(ctx, name, args, show)
}

// closeSession delivers the alerts of the last audits before it closes the volume.
func (d *daemon) closeSession(ctx context.Context) error {
	d.session.StopWork()
	if d.alerts != nil {
		d.alerts.stop()
	}
	return d.session.Close(ctx)
}
