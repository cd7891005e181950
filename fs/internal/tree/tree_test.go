package tree

import (
	"errors"
	"maps"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/fs/internal/meta"
)

// memory is a meta.Tx that panics if its rules are broken.
type memory struct {
	keys     map[string][]byte
	scanning int
}

func newMemory() *memory { return &memory{keys: map[string][]byte{}} }

func (m *memory) Get(key string) ([]byte, error) { return m.keys[key], nil }

func (m *memory) Scan(lo, hi string, fn func(string, []byte) error) error {
	m.scanning++
	defer func() { m.scanning-- }()
	for _, key := range slices.Sorted(maps.Keys(m.keys)) {
		if key < lo || key >= hi {
			continue
		}
		if err := fn(key, m.keys[key]); errors.Is(err, meta.Stop) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (m *memory) Set(key string, value []byte) {
	m.Delete(key)
	m.keys[key] = append([]byte{}, value...)
}

func (m *memory) Insert(key string, value []byte) {
	if m.keys[key] != nil {
		panic("Insert of a key that is present")
	}
	m.Set(key, value)
}

func (m *memory) Delete(key string) {
	if m.scanning > 0 {
		panic("a change during a Scan")
	}
	delete(m.keys, key)
}

func (m *memory) tx() *Tx { return NewTx(m, time.Unix(1e9, 1)) }

// update undoes fn if it fails, and purges what it orphans.
func (m *memory) update(fn func(*Tx) error) error {
	before, tx := maps.Clone(m.keys), m.tx()
	err := fn(tx)
	for _, ino := range tx.Orphaned {
		err = errors.Join(err, tx.Purge(ino))
	}
	if err != nil {
		m.keys = before
	}
	return err
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

// anyGroup is a caller who is in every group.
type anyGroup struct{}

func (anyGroup) InGroup(uint32) bool { return true }

var (
	fileSpec   = Spec{Mode: syscall.S_IFREG | 0o644}
	folderSpec = Spec{Mode: syscall.S_IFDIR | 0o755}
)

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
