package dedup

import (
	"context"
	"errors"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// storedCopy returns where the bytes of a piece are in sound segments or
// on their way to the stores. It returns nil unless all of them are.
func (u *Uploader) storedCopy(ctx context.Context, want piece) (addresses, error) {
	// A row that no head holds may be of a chunk that is only partly packed.
	if targets, err := u.copyAt(ctx, u.rows[want.chunk.hash], want); targets != nil || err != nil {
		return targets, err
	}
	value, err := u.opts.Local.DB.Get(want.chunk.hash.key())
	if err != nil {
		return nil, err
	}
	return u.copyAt(ctx, parseAddresses(value), want)
}

// copyAt is storedCopy for one row of the index, which may be empty.
func (u *Uploader) copyAt(ctx context.Context, known addresses, want piece) (targets addresses, err error) {
	if known.size() != want.chunk.at.size() {
		return nil, nil
	}
	parts, err := u.locate(known.slice(want.off, want.Len()))
	if errors.Is(err, space.ErrUnplaced) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, p := range parts {
		if stored := p.Info.Size > 0; stored && !u.vetting.admits(ctx, p.Info, p.Len(), want.End) || !stored && !u.hasPacked(p.Range) {
			return nil, nil
		}
		targets = targets.with(p.Range)
	}
	return targets, nil
}

func (u *Uploader) locate(at addresses) (parts []space.Part, err error) {
	err = u.opts.Local.DB.View(func(state meta.Reader) error {
		locator := space.NewLocator(state, u.opts.Local.Spool, u.opts.Client.Shapes())
		for _, r := range at {
			if parts, err = locator.Locate(parts, r, 0); err != nil {
				return err
			}
		}
		return nil
	})
	return parts, err
}

// isHole goes by the file as it is now. A wrong answer only moves the boundaries of chunks.
func (u *Uploader) isHole(ino, off, end uint64) bool {
	var data uint64
	err := u.opts.Local.DB.View(func(state meta.Reader) (err error) {
		data, err = tree.Reader{Reader: state}.Seek(ino, off, tree.SeekData)
		return err
	})
	return err == nil && data >= end
}
