package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

// lingerTime is how long the kernel may take to let go of a mount that was
// taken away. After that something else is holding it, such as a bind mount.
const lingerTime = 3 * time.Second

// A mounted volume is served until it is unmounted or told to end.
type mounted struct {
	*session
	mount *fs.Mount
	dir   string

	closed   chan struct{}
	closeErr error // set before closed is closed
}

func (m *mountCommand) runForeground(ctx context.Context, t target) error {
	return m.serve(ctx, t, ui.Log(os.Stderr), func() error {
		_, err := daemon.SdNotify(false, daemon.SdNotifyReady)
		return err
	})
}

// serve mounts the volume, calls ready, and returns when all is over.
func (m *mountCommand) serve(ctx context.Context, t target, log io.Writer, ready func() error) error {
	opts, err := m.volumeOptions()
	if err != nil {
		return err
	}
	restrainHeap()
	opts.Log = zerolog.New(log).Level(m.level(zerolog.InfoLevel)).With().Timestamp().Logger()
	var damage suspects
	if m.readOnly {
		opts.OnDamage = damage.add
	}
	d := &mounted{dir: m.dir, closed: make(chan struct{})}
	if d.session, err = m.open(ctx, t, opts); err != nil {
		return err
	}
	defer d.stopServing()
	if m.cacheDir != "" && opts.CacheSize > 0 {
		if err := os.MkdirAll(m.cacheDir, 0o700); err != nil {
			d.log.Warn().Err(err).Msg("reads are not cached; choose another --cache-dir")
		}
	}

	audits, err := m.audit.start(d.session)
	if err == nil {
		d.mount, err = d.volume.Mount(m.dir, m.kernel)
	}
	if err != nil {
		return errors.Join(err, d.closeVolume(ctx))
	}
	if audits {
		m.audit.schedule(d.session)
	}
	if m.readOnly {
		d.background(func(ctx context.Context) { damage.keepDelivering(ctx, m.globals, t) })
	}
	d.unmount = d.unmountOnRequest
	d.background(func(ctx context.Context) { d.volume.KeepTidy(ctx, time.Duration(m.grace)) })
	if err = d.serve(control.Record{Dir: m.dir, Audits: audits}); err == nil {
		d.log.Info().Str("store", t.state.Stores()[0].Name()).Str("dir", m.dir).Str("version", version()).Int("pid", os.Getpid()).Msg("mounted")
		err = ready()
	}
	if err == nil {
		select {
		case <-d.mount.Done():
		case <-ctx.Done():
		}
	}
	d.closeErr = errors.Join(err, d.end(context.WithoutCancel(ctx)))
	close(d.closed)
	d.log.Err(d.closeErr).Msg("unmounted")
	return d.closeErr
}

// open waits for a command or an earlier daemon to finish, but not for a live mount.
func (m *mountCommand) open(ctx context.Context, t target, opts fs.Options) (s *session, err error) {
	bar := ui.NewProgress(os.Stderr)
	defer bar.Close()
	err = whenFree(ctx, t, bar.Show, func() error {
		if owner, ok := t.owner(); ok && !m.readOnly {
			if point, ok := enclosingMount(owner.Dir); ok && point == owner.Dir {
				if err := t.checkMovable(); err != nil {
					return err
				}
				return fmt.Errorf("the volume is already mounted on %s, by process %d; a second mount can be --read-only", owner.Dir, owner.PID)
			}
			return control.ErrGone
		}
		if s, err = openSession(ctx, t, opts, m.audit); errors.Is(err, backend.ErrDenied) && errors.Is(err, anchor.ErrLeaseWrite) {
			return fmt.Errorf("%w, or mount with --read-only", err)
		}
		return err
	})
	return s, err
}

// end takes the mount away if it is still there, and closes the volume.
func (d *mounted) end(ctx context.Context) error {
	_, _ = daemon.SdNotify(false, daemon.SdNotifyStopping) // only a courtesy
	if !d.gone(0) && (d.mount.Unmount() != nil || !d.gone(lingerTime)) {
		d.log.Warn().Msg("the mount is in use, and is taken away all the same")
		written := make(chan struct{})
		go func() { // ends with the mount at the latest
			writeBack(d.dir)
			close(written)
		}()
		select {
		case <-written:
		case <-time.After(lingerTime):
		}
		if err := d.mount.Abort(); !d.gone(lingerTime) {
			// Requests can still come, so the volume stays open to the process's end.
			d.log.Warn().Err(err).Msg("the kernel has not let go of the mount")
			return d.volume.Sync(ctx)
		}
	}
	return d.closeVolume(ctx)
}

func (d *mounted) gone(patience time.Duration) bool {
	select {
	case <-d.mount.Done():
		return true
	case <-time.After(max(patience, time.Millisecond)):
		return false
	}
}

// unmountOnRequest returns once all has been uploaded, or says what has not.
func (d *mounted) unmountOnRequest(ctx context.Context, show progress) error {
	if !d.gone(0) {
		if err := d.mount.Unmount(); err != nil {
			return fmt.Errorf("%w; close the files that are open there, and leave its folders", err)
		}
	}
	defer watchUploads(d.volume, show)()
	if !d.gone(lingerTime) {
		show(ui.Step{Note: "the volume is still mounted elsewhere, by a bind mount or in a container; its daemon stays until that ends"})
		_, err := d.handle(ctx, syncOperation.name, []byte("{}"), func(ui.Step) {})
		if !errors.Is(err, control.ErrGone) {
			return err
		}
	}
	select {
	case <-d.closed:
		return d.closeErr
	case <-ctx.Done():
		return ctx.Err()
	}
}
