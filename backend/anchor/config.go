package anchor

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/parallel"
	"github.com/porfs/porfs/keystore"
)

const (
	configName    = "config"
	maxConfigSize = 64 << 10
	volumeIDSize  = 16
	// The clear part of the configuration is the volume's id, then the wrapped
	// master key, or zeros if the volume has no passphrase.
	configClearSize = volumeIDSize + keystore.WrappedKeySize
)

// What can be wrong with a store as a whole.
var (
	ErrNoVolume    = errors.New("holds no porfs volume")
	ErrVolumeThere = errors.New("already holds a porfs volume")
	ErrOtherVolume = errors.New("holds another porfs volume")
	// ErrDiverged is an ErrOtherVolume whose id is this volume's.
	ErrDiverged = fmt.Errorf("%w, or this one with its stores, parity or key changed in another way, "+
		"after a rollback or a rewind, or by a machine that could not reach the other stores", ErrOtherVolume)
)

// NewVolumeID draws the id of a new volume.
func NewVolumeID() string {
	var id [volumeIDSize]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// storedConfig also says which of the stores this one is.
type storedConfig struct {
	Config
	Slot int `json:"slot"`
}

func sealConfig(master keystore.MasterKey, c Config, slot int) []byte {
	clearPart := make([]byte, configClearSize)
	id, _ := hex.DecodeString(c.Volume) // from NewVolumeID
	copy(clearPart, id)
	copy(clearPart[volumeIDSize:], c.WrappedKey)
	body, _ := json.Marshal(storedConfig{c, slot}) // plain data
	keys := onlyKey(master, c.Current().Key)
	keys.format = c.FormatNumber()
	return keys.seal(kindConfig, configName, clearPart, body)
}

func openConfig(master keystore.MasterKey, data []byte) (c storedConfig, err error) {
	body, err := onlyKey(master, keyNumber(data, configClearSize)).open(kindConfig, configName, configClearSize, data)
	if err != nil {
		return c, err
	}
	return parseConfig(body)
}

func parseConfig(body []byte) (c storedConfig, err error) {
	if err := json.Unmarshal(body, &c); err != nil {
		return c, fmt.Errorf("malformed: %w", err)
	}
	if err := c.Validate(); err != nil {
		return c, fmt.Errorf("malformed: %w", err)
	}
	if (c.Slot < 0 || !c.Slots().Has(c.Slot)) && (c.Slot != LeftSlot || c.Format < 2) {
		return c, errors.New("malformed: it lacks one of its stores")
	}
	return c, nil
}

// CheckReadable refuses a configuration that could be written but not read back.
func (c Config) CheckReadable() error {
	if err := c.Validate(); err != nil {
		return fmt.Errorf("the configuration is malformed: %w", err)
	}
	if size := len(sealConfig(keystore.MasterKey{}, c, len(c.Stores)-1)); size > maxConfigSize {
		return fmt.Errorf("the configuration has %d bytes, more than the limit of %d; use shorter addresses", size, maxConfigSize)
	}
	return nil
}

// A Sealed configuration is the copies that one store holds, not yet authenticated.
type Sealed struct {
	copies [][]byte // each with a header of a known format and a whole clear part; the latest key first
	newer  [][]byte // those that claim a later format
}

// ReadConfig fetches the configuration from one store.
func ReadConfig(ctx context.Context, store backend.Store) (*Sealed, error) {
	var data [Copies][]byte
	var errs [Copies]error
	var wg parallel.Group
	for n := range Copies {
		wg.Go(func() { data[n], errs[n] = readSmall(ctx, store, copyName(configName, n), maxConfigSize) })
	}
	wg.Wait()

	s := &Sealed{}
	var unanswered, newer, damaged error
	for n, err := range errs {
		if err == nil {
			err = checkHeader(data[n], kindConfig)
		}
		switch {
		case err == nil && len(data[n]) >= headerSize+configClearSize:
			s.copies = append(s.copies, data[n])
		case errors.Is(err, ErrNewerFormat):
			newer, s.newer = err, append(s.newer, data[n])
		case err == nil || errors.Is(err, ErrUnreadable):
			damaged = fmt.Errorf("every copy of the configuration is %w", ErrUnreadable)
		case !errors.Is(err, backend.ErrNotFound):
			unanswered = err
		}
	}
	if len(s.copies) == 0 {
		return nil, cmp.Or(newer, unanswered, damaged, ErrNoVolume)
	}
	slices.SortStableFunc(s.copies, func(a, b []byte) int { return keyNumber(b, configClearSize) - keyNumber(a, configClearSize) })
	return s, nil
}

// Key returns the number of the latest master key that a copy claims to be sealed with.
func (s *Sealed) Key() int { return keyNumber(s.copies[0], configClearSize) }

// Volumes returns the volume ids that the copies claim, without repeats.
func (s *Sealed) Volumes() (ids []string) {
	for _, data := range s.copies {
		if id := hex.EncodeToString(data[headerSize:][:volumeIDSize]); !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Unlock returns the master key, given the passphrase or the recovery key.
func (s *Sealed) Unlock(secret string) (keystore.MasterKey, error) {
	master, recoveryErr := keystore.ParseRecoveryKey(secret)
	if recoveryErr == nil {
		if _, _, err := s.Open(master); err == nil || isNewer(err) {
			return master, nil
		}
		recoveryErr = errors.New("the recovery key is of another volume")
		if s.Key() > 0 {
			recoveryErr = errors.New("the recovery key is from before the volume's key was changed, or of another volume")
		}
	} else if errors.Is(recoveryErr, keystore.ErrNotRecoveryKey) {
		recoveryErr = nil
	}

	failure := errors.New("wrong passphrase: the volume has none, and opens with its recovery key")
	tried := [][]byte{make([]byte, keystore.WrappedKeySize)}
	for _, data := range s.copies {
		wrapped := data[headerSize+volumeIDSize:][:keystore.WrappedKeySize]
		if slices.ContainsFunc(tried, func(t []byte) bool { return bytes.Equal(t, wrapped) }) {
			continue
		}
		tried = append(tried, wrapped)
		master, err := keystore.Unwrap(wrapped, secret)
		if err == nil {
			return master, nil
		}
		if !errors.Is(failure, keystore.ErrWrongPassphrase) {
			failure = err
		}
	}
	return keystore.MasterKey{}, cmp.Or(recoveryErr, failure)
}

// Open returns the newest authentic configuration, and this store's slot, or LeftSlot.
func (s *Sealed) Open(master keystore.MasterKey) (Config, int, error) {
	var best *storedConfig
	var failure error
	for _, data := range slices.Concat(s.newer, s.copies) {
		if c, err := openConfig(master, data); isNewer(err) {
			return Config{}, 0, err
		} else if err != nil {
			failure = err
		} else if best == nil || c.Generation > best.Generation {
			best = &c
		}
	}
	if best == nil {
		return Config{}, 0, fmt.Errorf("every copy of the configuration is %w", failure)
	}
	return best.Config, best.Slot, nil
}

// Config returns the newest configuration seen.
func (a *Anchor) Config() Config {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.config.Clone()
}

// adopt notes the configuration that a store holds.
func (a *Anchor) adopt(slot int, c Config) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.held[slot] = c.Generation
	if c.Generation > a.config.Generation {
		a.config = c
	}
}

// sealNewest returns the newest configuration as the store in a slot is to hold it.
func (a *Anchor) sealNewest(slot int) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.config.Slots().Has(slot) || a.config.Format > 1 && a.config.Stores[slot] != a.inUse.Stores[slot] {
		slot = LeftSlot
	}
	return sealConfig(a.ring.masters[a.ring.current], a.config, slot)
}

// keepUp gives a store the configuration in use, unless it has that or a later one.
// Whatever head a store holds, its configuration then knows the shapes in that.
func (a *Anchor) keepUp(ctx context.Context, slot int, store backend.Store) error {
	behind := func() bool {
		a.mu.Lock()
		defer a.mu.Unlock()
		return a.inUse.Format > 1 && a.held[slot] < a.inUse.Generation
	}
	if !behind() {
		return nil
	}
	if err := a.checkStore(ctx, slot, store); err != nil || !behind() {
		return err
	}
	config, data := a.Config(), a.sealNewest(slot)
	err := eachCopy(func(nth int) error { return store.Put(ctx, copyName(configName, nth), data) })
	if err == nil {
		a.adopt(slot, config)
	}
	return err
}

// KeepUpAgain gives the configuration in use to a store that may have gone back in time, unless it still has that.
func (a *Anchor) KeepUpAgain(ctx context.Context, slot int) error {
	a.mu.Lock()
	delete(a.held, slot)
	a.mu.Unlock()
	m := a.pool.At(slot)
	return m.Blame(a.keepUp(ctx, slot, m))
}

// A KeyChangedError is an ErrKeyChanged with the configuration that the new key opens.
type KeyChangedError struct{ Sealed *Sealed }

func (*KeyChangedError) Error() string { return ErrKeyChanged.Error() }

// Unwrap returns ErrKeyChanged.
func (*KeyChangedError) Unwrap() error { return ErrKeyChanged }

// checkStore makes sure that a store is not another volume's, or another
// slot's, and adopts its configuration if that is newer. A store whose copies
// are gone or damaged passes: repair writes them again.
func (a *Anchor) checkStore(ctx context.Context, slot int, store backend.Store) error {
	inUse := a.InUse()
	sealed, err := ReadConfig(ctx, store)
	if errors.Is(err, ErrNoVolume) || errors.Is(err, ErrUnreadable) {
		return nil
	} else if err != nil {
		return err
	}
	keys := a.keys()
	c, itsSlot, err := sealed.Open(keys.masters[keys.current])
	switch {
	case isNewer(err):
		return err
	case sealed.Key() > keys.current && slices.Contains(sealed.Volumes(), a.Config().Volume):
		return &KeyChangedError{sealed}
	case err == nil && itsSlot != slot && itsSlot != LeftSlot:
		return fmt.Errorf("%w: it is store %d of this one, in the place of store %d", ErrOtherVolume, itsSlot, slot)
	case err == nil && !c.sharesHistory(a.Config()), err != nil && a.wentOnUnderOlderKey(sealed):
		return ErrDiverged
	case err == nil:
		a.adopt(slot, c)
		a.noteOlderLock(slot, c, inUse)
	case !slices.Contains(sealed.Volumes(), a.Config().Volume):
		return fmt.Errorf("%w (%s) than the one this machine knows there (%s)",
			ErrOtherVolume, sealed.Volumes()[0], a.Config().Volume)
	case sealed.Key() < keys.current:
		a.noteOlderLock(slot, Config{}, inUse)
	}
	return nil
}

// wentOnUnderOlderKey reports whether a store has a later generation than the newest seen,
// under a key that has since been replaced. A rewind leaves that.
func (a *Anchor) wentOnUnderOlderKey(sealed *Sealed) bool {
	older, ok := a.keys().masters[sealed.Key()]
	c, _, err := sealed.Open(older)
	return ok && err == nil && c.Generation > a.Config().Generation
}

// Connect checks that enough stores answer and that none belongs to another
// volume, and picks up changes to the configuration.
func (a *Anchor) Connect(ctx context.Context) error {
	var wrong [backend.MaxStores]error
	_, err := a.most(ctx, func(ctx context.Context, slot int, m *backend.Member) error {
		err := a.checkStore(ctx, slot, m)
		if errors.Is(err, ErrOtherVolume) || errors.Is(err, ErrNewerFormat) || errors.Is(err, ErrKeyChanged) {
			wrong[slot] = m.Blame(err)
		}
		return err
	})
	return cmp.Or(cmp.Or(wrong[:]...), err)
}

// UpdateConfig changes the configuration in all stores but at most spare.
// The caller holds the lease.
func (a *Anchor) UpdateConfig(ctx context.Context, spare int, change func(*Config)) error {
	c := a.Config()
	change(&c)
	c.Generation++
	if err := c.CheckReadable(); err != nil {
		return err
	}
	keys := a.keys()
	_, err := a.pool.Most(ctx, spare, func(ctx context.Context, slot int, m *backend.Member) error {
		return PutConfig(ctx, m, c, keys.masters[keys.current], slot)
	})
	if err != nil {
		return fmt.Errorf("writing the configuration: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if c.Generation > a.config.Generation {
		a.config = c
	}
	return nil
}
