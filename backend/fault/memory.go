package fault

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// A MemoryStore is a backend.Store that lasts as long as the process.
type MemoryStore struct {
	mu      sync.RWMutex
	objects map[string]object // guarded by mu
}

// An object's bytes never change, so clones share them.
type object struct {
	data    []byte
	modTime time.Time
}

var _ backend.Store = (*MemoryStore)(nil)

// Memory returns an empty MemoryStore.
func Memory() *MemoryStore { return &MemoryStore{objects: map[string]object{}} }

// Clone returns an independent store with the same objects, copying no data.
func (m *MemoryStore) Clone() *MemoryStore {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return &MemoryStore{objects: maps.Clone(m.objects)}
}

// Put implements backend.Store.
func (m *MemoryStore) Put(ctx context.Context, name string, data []byte) error {
	return m.write(ctx, name, data, true)
}

// Create implements backend.Store.
func (m *MemoryStore) Create(ctx context.Context, name string, data []byte) error {
	return m.write(ctx, name, data, false)
}

func (m *MemoryStore) write(ctx context.Context, name string, data []byte, replace bool) error {
	if err := check(ctx, name); err != nil {
		return err
	}
	o := object{bytes.Clone(data), time.Now()}
	m.mu.Lock()
	defer m.mu.Unlock()
	if old, ok := m.objects[name]; !ok || replace {
		m.objects[name] = o
	} else if !bytes.Equal(old.data, data) {
		return fmt.Errorf("write %s: %w", name, backend.ErrExists)
	}
	return nil
}

// Read implements backend.Store.
func (m *MemoryStore) Read(ctx context.Context, name string, off int64, buf []byte) (int, error) {
	if err := check(ctx, name); err != nil {
		return 0, err
	}
	if off < 0 {
		return 0, fmt.Errorf("read %s: negative offset", name)
	}
	m.mu.RLock()
	o, ok := m.objects[name]
	m.mu.RUnlock()
	if !ok {
		return 0, fmt.Errorf("read %s: %w", name, backend.ErrNotFound)
	}
	return copy(buf, o.data[min(off, int64(len(o.data))):]), nil
}

// List implements backend.Store.
func (m *MemoryStore) List(ctx context.Context, prefix, after string, fn func(backend.Object) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	var found []backend.Object
	m.mu.RLock()
	for name, o := range m.objects {
		if strings.HasPrefix(name, prefix) && name > after {
			found = append(found, backend.Object{Name: name, Size: int64(len(o.data)), ModTime: o.modTime})
		}
	}
	m.mu.RUnlock()
	slices.SortFunc(found, func(a, b backend.Object) int { return strings.Compare(a.Name, b.Name) })
	for _, o := range found {
		if err := fn(o); err != nil {
			return err
		}
	}
	return nil
}

// Delete implements backend.Store.
func (m *MemoryStore) Delete(ctx context.Context, names ...string) error {
	if err := check(ctx, names...); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		delete(m.objects, name)
	}
	return nil
}

func check(ctx context.Context, names ...string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return objname.Check(names...)
}
