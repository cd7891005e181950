package fs

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/keystore"
)

// stateVersion covers everything in a volume's folder but the keystore and
// the auditor's records, which carry their own.
const stateVersion = 1

// What a volume's folder holds.
const (
	recordFile  = "volume.json"
	keystoreDir = "keystore"
	localDir    = "local"  // the writer's database and spool
	asideDir    = "aside"  // earlier ones whose changes another writer overtook
	viewsDir    = "views"  // the databases of read-only mounts
	placesDir   = "places" // the same, for each other address that the volume was looked at
	auditDir    = "audit"
)

// A State is what this machine keeps of one volume.
type State struct {
	home Home
	id   string

	mu     sync.Mutex
	record record
	stores []location.Location
	visit  *visit // if set, nothing is saved
}

type record struct {
	Version  int           `json:"version"`
	Instance string        `json:"instance"` // random; tells this folder from one made later in its place
	Config   anchor.Config `json:"config"`
	Stores   []string      `json:"stores"`            // by slot, as this machine reaches them
	Retired  bool          `json:"retired,omitempty"` // a new volume was made in its store
	Caches   []string      `json:"caches,omitempty"`  // the folders of the latest read caches
	// Unverified says that this machine was given an address of its own, which no writer has used yet.
	Unverified bool `json:"unverified,omitempty"`
}

func (h Home) newState(id string) *State {
	return &State{home: h, id: id, record: record{Version: stateVersion, Instance: rand.Text()}}
}

func (h Home) load(id string) (*State, error) {
	s := &State{home: h, id: id}
	data, err := os.ReadFile(s.path(recordFile))
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(data, &s.record)
	switch r := s.record; {
	case r.Version > stateVersion:
		err = fmt.Errorf("version %d: %w", r.Version, anchor.ErrNewerFormat)
	case err == nil && (r.Config.Volume != id || len(r.Stores) == 0 || len(r.Stores) != len(r.Config.Stores)):
		err = errors.New("it is malformed")
	}
	s.stores = make([]location.Location, len(s.record.Stores))
	for slot, address := range s.record.Stores {
		if err == nil {
			s.stores[slot], err = location.Parse(address, "")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", s.path(recordFile), err)
	}
	return s, nil
}

func (s *State) save() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.visit != nil {
		return nil
	}
	s.record.Stores = nil
	for _, loc := range s.stores {
		s.record.Stores = append(s.record.Stores, loc.String())
	}
	data, _ := json.MarshalIndent(s.record, "", "  ") // plain data
	if err := atomicfile.Write(s.path(recordFile), append(data, '\n')); err != nil {
		return fmt.Errorf("remembering the volume: %w", err)
	}
	return nil
}

// adopt takes over a configuration unless it is older. A store's address
// changes only if that store was replaced: this machine may have its own way to it.
func (s *State) adopt(config anchor.Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.record.Config
	if config.Generation < old.Generation {
		return nil
	}
	stores := make([]location.Location, len(config.Stores))
	copy(stores, s.stores)
	for slot, address := range config.Stores {
		if slot >= len(old.Stores) || old.Stores[slot] != address {
			var err error
			if stores[slot], err = location.Parse(address, ""); err != nil {
				return fmt.Errorf("store %d of the volume: %w", slot, err)
			}
		}
	}
	s.record.Config, s.stores = config, stores
	return nil
}

func (s *State) path(names ...string) string { return filepath.Join(s.Dir(), filepath.Join(names...)) }

// ID returns the volume's id.
func (s *State) ID() string { return s.id }

// Dir returns the folder that holds the state.
func (s *State) Dir() string { return filepath.Join(s.home.Dir, s.id) }

// Config returns the newest configuration that this machine has seen.
func (s *State) Config() anchor.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.record.Config
	c.Stores = slices.Clone(c.Stores)
	return c
}

// Stores returns the volume's stores, by slot.
func (s *State) Stores() []location.Location {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.stores)
}

// Pool returns the adapters of the volume's stores. It makes no request.
func (s *State) Pool(ctx context.Context) (*backend.Pool, error) { return s.home.pool(ctx, s.Stores()) }

// Keystore opens the volume's keystore.
func (s *State) Keystore() (*keystore.Keystore, error) { return keystore.Open(s.path(keystoreDir)) }

// CheckSecret fails if a passphrase or recovery key would not open the volume
// on another machine. A passphrase is passed over if the volume has none.
func (s *State) CheckSecret(ctx context.Context, secret string) error {
	keys, err := s.Keystore()
	if err != nil {
		return err
	}
	master, _ := keys.Master()
	given, err := keystore.ParseRecoveryKey(secret)
	if wrapped := s.Config().WrappedKey; err != nil && wrapped != nil {
		given, err = keystore.Unwrap(wrapped, secret)
	} else if errors.Is(err, keystore.ErrNotRecoveryKey) {
		return nil
	}
	if err == nil && given == master {
		return nil
	}
	// Another machine may have changed the passphrase.
	for _, loc := range s.Stores() {
		var sealed *anchor.Sealed
		if sealed, err = s.home.readConfig(ctx, loc); err == nil {
			_, err = unlock(loc, sealed, secret)
			break
		}
	}
	return err
}

// rememberCache lets a later repair find a cache, without being told where it is.
func (s *State) rememberCache(dir string) {
	const maxCaches = 4
	// Another process may have changed the record since this one read it.
	latest, err := s.home.load(s.id)
	if err != nil || slices.Contains(latest.record.Caches, dir) {
		return
	}
	caches := latest.record.Caches
	latest.record.Caches = append(caches[max(0, len(caches)+1-maxCaches):], dir)
	_ = latest.save() // a full disk is no reason to refuse a mount
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.Caches = latest.record.Caches
}

func (s *State) caches() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.record.Caches)
}

// holder names this folder, and the lock on it, in a lease. A copy of the
// folder elsewhere is another holder.
func (s *State) holder(lock string) anchor.Holder {
	host, _ := os.Hostname() // without one, the folder still tells holders apart
	name := host + ":" + s.home.Dir
	return anchor.Holder{ID: fmt.Sprintf("%.16x.%s", sha256.Sum256([]byte(s.record.Instance+name)), lock), Name: name}
}
