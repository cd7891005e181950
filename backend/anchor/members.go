package anchor

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// This file has what it takes for a store to join or to leave a volume.

// LeftSlot is the slot in the configuration of a store that has left the volume.
const LeftSlot = -1

// deleteBatch is how many objects S3 deletes in one request.
const deleteBatch = 1000

// ErrStillMember means that a store which should have left the volume may still be needed.
var ErrStillMember = errors.New("it holds changes that the volume lacks, or is in use again")

// PutConfig writes a configuration to one store, whose slot it is given.
func PutConfig(ctx context.Context, store backend.Store, c Config, master keystore.MasterKey, slot int) error {
	data := sealConfig(master, c, slot)
	return eachCopy(func(nth int) error { return store.Put(ctx, copyName(configName, nth), data) })
}

// CheckJoinable fails unless a store is empty, or holds only what an earlier attempt
// to join this volume has put there.
func (a *Anchor) CheckJoinable(ctx context.Context, m *backend.Member) error {
	there := CheckEmpty(ctx, m)
	if !errors.Is(there, ErrVolumeThere) {
		return there
	}
	if _, err := ReadConfig(ctx, m); !errors.Is(err, ErrNoVolume) {
		return there
	}
	if err := a.newGuard(m, 0).findVolume(ctx); !errors.Is(err, ErrAbsent) {
		return err
	}
	return there
}

// Seed leaves one head in a store that is about to join, which a guard then accepts.
// The heads of earlier attempts go, since they could come to look like branches.
func (a *Anchor) Seed(ctx context.Context, store backend.Store, h Head) error {
	data := a.sealHead(h)
	if err := eachCopy(func(nth int) error { return store.Put(ctx, copyName(h.Number.name(), nth), data) }); err != nil {
		return err
	}
	return deleteAll(ctx, store, headPrefix, func(name string) bool {
		n, ok := parseHeadName(name)
		return ok && n.Compare(h.Number) < 0
	})
}

// Empty deletes the volume's objects from a store that has left it, or that never
// came to join, and the objects named in also. The configuration goes last.
// The caller has seen the configuration in use in all the stores that stay. known
// reports whether the volume has all that a head holds.
func (a *Anchor) Empty(ctx context.Context, m *backend.Member, known func(Head) bool, also ...string) error {
	switch sealed, err := ReadConfig(ctx, m); {
	case errors.Is(err, ErrNoVolume):
		if err := a.newGuard(m, 0).findVolume(ctx); errors.Is(err, ErrAbsent) {
			return nil
		} else if err != nil {
			return err
		}
		if err := a.checkNewestHead(ctx, m, known); err != nil {
			return err
		}
	case err != nil:
		return err
	default:
		if err := a.dismiss(ctx, m, sealed, known); err != nil {
			return err
		}
	}
	err := deleteAll(ctx, m, segment.Prefix, a.keys().owns)
	if err == nil && len(also) > 0 {
		err = m.Delete(ctx, also...)
	}
	for _, kind := range []struct {
		prefix string
		ours   func(name string) bool
	}{{leasePrefix, isLeaseName}, {headPrefix, isHeadName}, {configName, isConfigName}} {
		if err == nil {
			err = deleteAll(ctx, m, kind.prefix, kind.ours)
		}
	}
	return err
}

// dismiss fails unless a store's own configuration says that it has left, or may be made to say so.
func (a *Anchor) dismiss(ctx context.Context, m *backend.Member, sealed *Sealed, known func(Head) bool) error {
	keys, now := a.keys(), a.InUse()
	held, slot, err := sealed.Open(keys.masters[keys.current])
	if err != nil || slot != LeftSlot && held.Generation >= now.Generation { // two addresses can lead to one place
		return ErrStillMember
	}
	if err := a.checkNewestHead(ctx, m, known); err != nil || slot == LeftSlot {
		return err
	}
	return PutConfig(ctx, m, now, keys.masters[keys.current], LeftSlot)
}

// checkNewestHead fails if a store has heads, unless the newest that is authentic is known. If the switch was
// interrupted, another machine may have taken the store for the volume, or the volume may since have gone back in time.
func (a *Anchor) checkNewestHead(ctx context.Context, m *backend.Member, known func(Head) bool) error {
	var last []Number
	err := listSmall(ctx, m, headPrefix, "", func(o backend.Object) {
		if n, ok := parseHeadName(o.Name); ok && !slices.Contains(last, n) {
			last = append(last[max(0, len(last)+1-maxHeadsTried):], n)
		}
	})
	if err != nil {
		return err
	}
	for _, n := range slices.Backward(last) {
		var heads []Head
		if heads, err = a.readFirstCopy(ctx, m, n); err == nil && !known(heads[0]) {
			return ErrStillMember
		} else if !isDamage(err) {
			break
		}
	}
	return err
}

func isLeaseName(name string) bool {
	_, ok := parseLeaseName(name)
	return ok
}

func isHeadName(name string) bool {
	_, ok := parseHeadName(name)
	return ok
}

func isConfigName(name string) bool {
	for nth := range Copies {
		if name == copyName(configName, nth) {
			return true
		}
	}
	return false
}

func deleteAll(ctx context.Context, store backend.Store, prefix string, ours func(name string) bool) error {
	for after, more := "", true; more; {
		var names []string
		err := store.List(ctx, prefix, after, func(o backend.Object) error {
			if after = o.Name; ours(o.Name) {
				names = append(names, o.Name)
			}
			if len(names) == deleteBatch {
				return errEnough
			}
			return nil
		})
		if more = errors.Is(err, errEnough); err != nil && !more {
			return err
		}
		if len(names) > 0 {
			if err := store.Delete(ctx, names...); err != nil {
				return err
			}
		}
	}
	return nil
}

// DeleteOlderClaims removes from every store the claims that an older key has sealed.
func (a *Anchor) DeleteOlderClaims(ctx context.Context) error {
	current := a.keys().current
	return a.deleteClaimsUnder(ctx, func(key int) bool { return key < current })
}

// DeleteLaterClaims removes those that name a later key. Once a rewind has gone back
// past that key, they would pass for a successor's, and keep every writer out.
func (a *Anchor) DeleteLaterClaims(ctx context.Context) error {
	current := a.keys().current
	return a.deleteClaimsUnder(ctx, func(key int) bool { return key > current })
}

func (a *Anchor) deleteClaimsUnder(ctx context.Context, matches func(key int) bool) error {
	_, err := a.pool.Most(ctx, 0, func(ctx context.Context, _ int, m *backend.Member) error {
		var unread error
		err := deleteAll(ctx, m, leasePrefix, func(name string) bool {
			if !isLeaseName(name) {
				return false
			}
			data, err := readSmall(ctx, m, name, maxLeaseSize)
			if !errors.Is(err, backend.ErrNotFound) {
				unread = cmp.Or(unread, err)
			}
			return err == nil && matches(keyNumber(data, 0))
		})
		return cmp.Or(err, unread)
	})
	return err
}
