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
	"github.com/porfs/porfs/backend/segment"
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
)

// Config is what is chosen when a volume is made, and seldom changes.
type Config struct {
	Volume     string           `json:"volume"`     // random, in hex
	Generation uint64           `json:"generation"` // rises with every change
	Layout     segment.Layout   `json:"layout"`
	Tags       keystore.TagMode `json:"tags"`
	Compress   bool             `json:"compress"`
	Stores     []string         `json:"stores"`                // locations, by slot
	WrappedKey []byte           `json:"wrapped_key,omitempty"` // absent without a passphrase
}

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
	return sealEnvelope(master, kindConfig, configName, clearPart, body)
}

func openConfig(master keystore.MasterKey, data []byte) (c storedConfig, err error) {
	body, err := openEnvelope(master, kindConfig, configName, configClearSize, data)
	if err != nil {
		return c, err
	}
	return parseConfig(body)
}

func parseConfig(body []byte) (c storedConfig, err error) {
	if err := json.Unmarshal(body, &c); err != nil {
		return c, fmt.Errorf("malformed: %w", err)
	}
	if id, err := hex.DecodeString(c.Volume); err != nil || len(id) != volumeIDSize || c.Slot < 0 || c.Slot >= len(c.Stores) {
		return c, errors.New("malformed: it lacks the volume's id or one of its stores")
	}
	if err := c.Layout.Validate(len(c.Stores)); err != nil {
		return c, fmt.Errorf("malformed: %w", err)
	}
	return c, nil
}

// checkReadable refuses a configuration that could be written but not read back.
func (a *Anchor) checkReadable(c Config) error {
	data := sealConfig(a.master, c, a.pool.Len()-1)
	if len(data) > maxConfigSize {
		return fmt.Errorf("the configuration has %d bytes, more than the limit of %d; use shorter addresses", len(data), maxConfigSize)
	}
	if _, err := openConfig(a.master, data); err != nil {
		return fmt.Errorf("the configuration is %w", err)
	}
	return nil
}

// A Sealed configuration is the copies that one store holds, not yet authenticated.
type Sealed struct {
	copies [][]byte // each with a header of this format and a whole clear part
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
	return s, nil
}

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

// Open returns the newest authentic configuration, and this store's slot.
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
	c := a.config
	c.Stores = slices.Clone(c.Stores)
	return c
}

func (a *Anchor) adopt(c Config) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c.Generation > a.config.Generation {
		a.config = c
	}
}

// checkStore makes sure that a store is not another volume's, or another
// slot's, and adopts its configuration if that is newer. A store whose copies
// are gone or damaged passes: repair writes them again.
func (a *Anchor) checkStore(ctx context.Context, slot int, store backend.Store) error {
	sealed, err := ReadConfig(ctx, store)
	if errors.Is(err, ErrNoVolume) || errors.Is(err, ErrUnreadable) {
		return nil
	} else if err != nil {
		return err
	}
	c, itsSlot, err := sealed.Open(a.master)
	switch {
	case isNewer(err):
		return err
	case err == nil && itsSlot != slot:
		return fmt.Errorf("%w: it is store %d of this one, in the place of store %d", ErrOtherVolume, itsSlot, slot)
	case err == nil:
		a.adopt(c)
	case !slices.Contains(sealed.Volumes(), a.Config().Volume):
		return fmt.Errorf("%w (%s) than the one this machine knows there (%s)",
			ErrOtherVolume, sealed.Volumes()[0], a.Config().Volume)
	}
	return nil
}

// Connect checks that enough stores answer and that none belongs to another
// volume, and picks up changes to the configuration.
func (a *Anchor) Connect(ctx context.Context) error {
	wrong := make([]error, a.pool.Len())
	_, err := a.pool.Most(ctx, a.spare, func(ctx context.Context, slot int, m *backend.Member) error {
		err := a.checkStore(ctx, slot, m)
		if errors.Is(err, ErrOtherVolume) || errors.Is(err, ErrNewerFormat) {
			wrong[slot] = m.Blame(err)
		}
		return err
	})
	return cmp.Or(cmp.Or(wrong...), err)
}

// UpdateConfig changes the configuration in all stores but at most spare.
// The caller holds the lease.
func (a *Anchor) UpdateConfig(ctx context.Context, spare int, change func(*Config)) error {
	c := a.Config()
	change(&c)
	c.Generation++
	if err := a.checkReadable(c); err != nil {
		return err
	}
	_, err := a.pool.Most(ctx, spare, func(ctx context.Context, slot int, m *backend.Member) error {
		data := sealConfig(a.master, c, slot)
		return eachCopy(func(nth int) error { return m.Put(ctx, copyName(configName, nth), data) })
	})
	if err != nil {
		return fmt.Errorf("writing the configuration: %w", err)
	}
	a.adopt(c)
	return nil
}
