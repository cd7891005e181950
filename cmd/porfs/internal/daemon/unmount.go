package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

const (
	// unmountRequest is not an operation, since it is answered after the session has closed.
	unmountRequest = "unmount"
	// releaseTimeout is how long the kernel may take to release a mount that was
	// unmounted. After that something else is holding it, such as a bind mount.
	releaseTimeout = 3 * time.Second
	// writeBackTimeout is how long a forced unmount waits for mapped pages.
	writeBackTimeout = 10 * time.Second
)

// Unmount asks the daemon of a canonical mount point to end, and waits until it
// has uploaded everything. If the daemon has died, Unmount clears the mount and
// uploads what was left in the spool.
func Unmount(ctx context.Context, c operation.Caller, home fs.Home, dir string) error {
	record, known := session.Registry(home).At(dir)
	if known {
		bar := ui.NewProgress(c.Progress)
		err := record.Call(ctx, unmountRequest, nil, new(any), bar.Show)
		bar.Close()
		if !errors.Is(err, control.ErrGone) {
			return err
		}
	}

	cleared, err := fs.ClearMount(dir)
	switch {
	case err != nil:
		return err
	case mounts.IsMountPoint(dir):
		return session.ForeignMountError(home, dir)
	case !cleared:
		return fmt.Errorf("no volume is mounted on %s", dir)
	case !known || !record.Writer:
		return nil
	}
	t, err := session.FindMounted(ctx, home, dir)
	if err == nil {
		_, err = operation.Sync.Call(ctx, c, t, operation.Write, operation.SyncArgs{})
	}
	if err != nil {
		return fmt.Errorf("the dead mount is cleared, but its last changes may not be uploaded: %w", err)
	}
	return nil
}

// handleUnmount is the daemon's side of Unmount. It returns once everything has
// been uploaded, or says what has not.
func (d *daemon) handleUnmount(ctx context.Context, show operation.Progress) error {
	if !d.released(0) {
		if err := d.mount.Unmount(); err != nil {
			return fmt.Errorf("%w; close the files that are open there, and leave its folders", err)
		}
	}
	defer operation.WatchUploads(d.session.Volume, show)()
	if !d.released(releaseTimeout) {
		show(ui.Step{Note: "the volume is still mounted elsewhere, by a bind mount or in a container; its daemon stays until that ends"})
		_, err := operation.Sync.CallSession(ctx, d.session, operation.SyncArgs{}, func(ui.Step) {})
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

// shutDown unmounts, by force if need be, and closes the volume.
func (d *daemon) shutDown(ctx context.Context) error {
	notifyStopping()
	if d.released(0) || d.mount.Unmount() == nil && d.released(releaseTimeout) {
		return d.closeSession(ctx)
	}
	d.log.Warn().Msg("the mount is in use, and is unmounted by force")
	if err := d.takeMappedPages(); err != nil {
		d.log.Error().Err(err).Msg("changes that programs have made through mappings, and not synced, may be lost")
	}
	err := d.mount.Abort()
	if !d.released(releaseTimeout) {
		// Requests can still come, so the volume stays open until the process ends.
		d.log.Warn().Err(err).Msg("the kernel has not released the mount")
		return d.session.Volume.Sync(ctx)
	}
	return d.closeSession(ctx)
}

// takeMappedPages bounds a wait that cannot be cancelled. Aborting the mount ends it.
func (d *daemon) takeMappedPages() error {
	written := make(chan error, 1)
	go func() { written <- mounts.WriteBack(d.dir) }()
	select {
	case err := <-written:
		return err
	case <-time.After(writeBackTimeout):
		return fmt.Errorf("the kernel has not handed them over within %v", writeBackTimeout)
	}
}

// released reports whether the kernel releases the mount within a timeout.
func (d *daemon) released(timeout time.Duration) bool {
	select {
	case <-d.mount.Done():
		return true
	case <-time.After(max(timeout, time.Millisecond)):
		return false
	}
}
