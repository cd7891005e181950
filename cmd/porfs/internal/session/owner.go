package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// busyTimeout is how long to wait for a process that has the volume and
	// does not answer on a control socket.
	busyTimeout = time.Minute
	// busyNoteDelay is how long a wait lasts before the user is told of it.
	busyNoteDelay = 2 * time.Second
	busyInterval  = 50 * time.Millisecond
)

// Owner returns the live process that has the volume's main state open.
func (t Target) Owner() (control.Record, bool) {
	for _, r := range Registry(t.Home).Records() {
		if r.Volume == t.State.ID() && !r.Follower && r.Alive() {
			return r, true
		}
	}
	return control.Record{}, false
}

// CheckMovable refuses to write at a new address while the volume is mounted from the old one.
func (t Target) CheckMovable() error {
	named, recorded, elsewhere := t.State.Elsewhere()
	if owner, ok := t.Owner(); ok && elsewhere && owner.Dir != "" {
		return fmt.Errorf("the volume is mounted on %s from %s, and %s is another place; to move the volume there, unmount it first",
			owner.Dir, recorded.Place(), named.Place())
	}
	return nil
}

// RetryWhileBusy repeats an attempt for as long as it fails because another
// process has the volume or is closing it.
func (t Target) RetryWhileBusy(ctx context.Context, show func(ui.Step), attempt func() error) error {
	began, lastAlive := time.Now(), time.Now()
	for {
		err := attempt()
		busy := errors.Is(err, control.ErrGone) || errors.Is(err, fs.ErrBusy)
		if !busy || time.Since(lastAlive) > busyTimeout {
			return err
		}
		if _, ok := t.Owner(); ok {
			lastAlive = time.Now()
		}
		if time.Since(began) > busyNoteDelay {
			show(ui.Step{Note: "waiting for another porfs process to finish with the volume"})
		}
		if ctxsync.Sleep(ctx, busyInterval) != nil {
			return ctx.Err()
		}
	}
}
