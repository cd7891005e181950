package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/replica"
)

// offlineAfter is how long stores may take to answer before a volume opens without them.
const offlineAfter = 10 * time.Second

// Offline reports whether a standby, or a writer that opened without its stores, has yet
// to take the lease. Until then its head may be out of date, and an auditor repairs nothing.
func (v *Volume) Offline() bool { return v.standingBy() || v.writer != nil && v.writer.Offline() }

// outage returns why the volume is to open without its stores, or nil.
func (v *Volume) outage(ctx context.Context) error {
	o, dir := v.opts, v.state.dir
	chosen := o.Snapshot+o.Head != "" || o.Rollback != RefuseRollback // such a state is only in the stores
	if !o.Offline || o.Mode == Inspect || chosen || dir.Visiting() || o.Mode == Write && dir.Unverified() {
		return nil
	}
	brief, cancel := context.WithTimeout(ctx, offlineAfter)
	defer cancel()
	err := v.stores.Follow(brief)
	if err == nil {
		err = v.headOutOfReach(brief)
	}
	// A reader whose key is refused would show an old state for ever.
	if !remote.IsOutage(err) || ctx.Err() != nil || o.Mode == Follow && errors.Is(err, backend.ErrDenied) {
		return nil
	}
	return err
}

// headOutOfReach fails if some stores are away, and the others are behind this machine.
func (v *Volume) headOutOfReach(ctx context.Context) error {
	seen, err := v.local.NewestSeen()
	if err != nil || !v.stores.Several() {
		return nil // recovery tells what is wrong, as it does of a listing that fails
	}
	listing, err := v.stores.Anchor.ListHeads(ctx, seen)
	if err != nil || listing.Complete || listing.Last().Compare(seen) >= 0 {
		return nil
	}
	return fmt.Errorf("head %v is in none of the stores that answer", seen)
}

// openOffline goes on from what this machine has, and has the volume connect when it can.
func (v *Volume) openOffline(ctx context.Context, outage error) error {
	if v.opts.Mode == Follow {
		if err := v.borrowLocal(ctx); err != nil && !errors.Is(err, ErrBusy) {
			return errors.Join(outage, err)
		}
	}
	if v.local.Head().Timeline == "" {
		return fmt.Errorf("%w; this machine has no copy of the volume that it could show meanwhile", outage)
	}
	v.standing.NoteFailure(ctx, outage)
	if v.opts.Mode == Follow {
		v.opts.Log.Warn().Err(outage).Msg("the store is out of reach; until it is back, only what this machine holds can be read")
		v.replica.ConnectLater()
		return nil
	}
	v.opts.Log.Warn().Err(outage).Msg("the store is out of reach; until it is back, only what this machine holds can be read, and changes wait here")
	v.writer = commit.NewOfflineWriter(v.writerOptions(), outage, v.connectLate)
	return v.local.BeginOffline()
}

// borrowLocal has a follower show what this machine's writer has left, unless that is running.
func (v *Volume) borrowLocal(ctx context.Context) error {
	lock, err := v.state.dir.Lock(ctx)
	if err != nil {
		return err
	}
	defer lock.Release()
	main, err := local.Open(v.localOptions(lock))
	if err != nil {
		return err
	}
	return errors.Join(v.local.Borrow(main), main.Close())
}

// connectLate is the commit.Connect of a writer that was opened offline.
func (v *Volume) connectLate(ctx context.Context) (lease *anchor.Lease, sequence uint64, err error) {
	var found replica.Recovered
	if err = v.stores.Connect(ctx, nil); err == nil {
		_, err = v.replica.Resume(ctx) // so that a writer which is too late disturbs no other
	}
	if err == nil {
		lease, err = v.acquireLease(ctx, v.acquirer(false))
	}
	if err == nil {
		found, err = v.replica.Resume(ctx)
	}
	if errors.Is(err, replica.ErrOvertaken) {
		err = fmt.Errorf("%w: it has changed the volume while this one was offline. Mount again, "+
			"which keeps any changes made here as a branch", anchor.ErrReplaced)
	}
	return lease, found.Sequence, err
}
