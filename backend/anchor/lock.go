package anchor

import (
	"errors"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// MaxLock is the longest period of a Lock.
const MaxLock = 3650 * 24 * time.Hour

// A Lock says how the stores keep the volume's objects from being destroyed. It is never changed in place.
//
// All that the newest head needs is to stay locked for the period from now. Writes lock their
// objects for a quarter more. Whenever less than the period is left, a writer extends all to a fifth more.
type Lock struct {
	Mode    backend.LockMode `json:"mode"`
	Seconds int64            `json:"seconds"` // the period
	// Stores are the addresses of those that lock what is written to them.
	Stores []string `json:"stores"`
	// In the stores at Covered, all that the newest head needs is locked until Until.
	Covered []string  `json:"covered,omitempty"`
	Until   time.Time `json:"until,omitzero"`
	// Ended is when locking was turned off. It then remains to free what was written before.
	Ended time.Time `json:"ended,omitzero"`
}

// Active reports whether objects are being locked. l may be nil.
func (l *Lock) Active() bool { return l != nil && l.Ended.IsZero() }

// Period returns how long the objects of a head stay locked, at least.
func (l *Lock) Period() time.Duration { return time.Duration(l.Seconds) * time.Second }

// ForWrites returns the lock for an object that is written now.
func (l *Lock) ForWrites(now time.Time) backend.Retention { return l.after(now, l.Period()/4) }

// ForExtension returns the lock for an extension that begins now. Later writes get at least that.
func (l *Lock) ForExtension(now time.Time) backend.Retention { return l.after(now, l.ExtendEvery()) }

// ExtendEvery returns the time from one extension to the next.
func (l *Lock) ExtendEvery() time.Duration { return l.Period() / 5 }

func (l *Lock) after(now time.Time, slack time.Duration) backend.Retention {
	r := backend.Retention{Mode: l.Mode, Until: now.Add(l.Period() + slack + time.Second).Truncate(time.Second).UTC()}
	if l.Until.After(r.Until) {
		r.Until = l.Until
	}
	return r
}

func (l *Lock) validate() error {
	if l != nil && (l.Mode != backend.Governance && l.Mode != backend.Compliance || l.Seconds < 1 || l.Seconds > int64(MaxLock/time.Second)) {
		return errors.New("its lock has an unknown mode, or an impossible period")
	}
	return nil
}

// SlotsAt returns the slots of the stores that have one of some addresses.
func (c Config) SlotsAt(addresses []string) (set backend.StoreSet) {
	for _, slot := range c.Slots().List() {
		if slices.Contains(addresses, c.Stores[slot]) {
			set |= backend.StoresOf(slot)
		}
	}
	return set
}

// Suffice reports whether the volume could be read from the stores at some addresses alone.
func (c Config) Suffice(addresses []string) bool {
	return c.Quorum().Survives(c.Slots() &^ c.SlotsAt(addresses))
}

// ProtectedUntil returns until when the newest head and all that it needs cannot be destroyed, or the zero time.
func (c Config) ProtectedUntil() time.Time {
	if !c.Lock.Active() || !c.Suffice(c.Lock.Covered) {
		return time.Time{}
	}
	return c.Lock.Until
}

// Uncovered returns the lock without its claim on the stores at some addresses. l may be nil.
func (l *Lock) Uncovered(matches func(address string) bool) *Lock {
	if l == nil {
		return nil
	}
	rest := *l
	rest.Covered = slices.DeleteFunc(slices.Clone(l.Covered), matches)
	return &rest
}

// noteOlderLock is told what a store holds, and which configuration was in use before that was read.
func (a *Anchor) noteOlderLock(slot int, held, inUse Config) {
	claim, old := inUse.Lock, held.Lock
	if held.Generation >= inUse.Generation || !claim.Active() || !inUse.SlotsAt(claim.Covered).Has(slot) ||
		old.Active() && held.SlotsAt(old.Covered).Has(slot) && old.Mode == claim.Mode && !old.Until.Before(claim.Until) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.olderLocks |= backend.StoresOf(slot)
}

// OlderLocks returns the stores that the lock claims to cover, and that have shown a configuration from
// before that claim. They may have been rewound, to objects that the last extension did not lock.
func (a *Anchor) OlderLocks() backend.StoreSet {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.inUse.Lock.Active() {
		return 0
	}
	return a.olderLocks & a.inUse.SlotsAt(a.inUse.Lock.Covered)
}

// Lockable reports whether an object is one that a reader can need. Claims and the like are not.
func Lockable(name string) bool {
	return segment.IsPieceName(name) || isHeadName(name) || isConfigName(name)
}

// ObjectNames returns the names of the copies of the configuration and of one head.
func ObjectNames(head Number) (names []string) {
	for nth := range Copies {
		names = append(names, copyName(configName, nth), copyName(head.name(), nth))
	}
	return names
}

// The prefixes under which the small objects are listed.
const (
	ConfigPrefix = configName + "."
	HeadPrefix   = headPrefix
	LeasePrefix  = leasePrefix
)

// HeadNumber returns the number of the head that an object is a copy of, if it is one.
func HeadNumber(name string) (Number, bool) { return parseHeadName(name) }

// IsClaim reports whether an object's name is that of a claim to the lease.
func IsClaim(name string) bool { return isLeaseName(name) }
