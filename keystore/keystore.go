// Package keystore holds a volume's secrets on the local machine: the master
// key, the tag keys (α and the pads), and the number of the newest head seen. It
// also turns the master key into the forms that people and stores keep. It knows
// nothing of stores or files, and of a segment only its id and length.
//
// A keystore is a folder that is closed to other users:
//
//	keys                      the master key and every α
//	pads/<2 hex digits>/<id>  one segment's pads, in random mode
//	head                      the newest head seen
//	lock                      empty; locked to change keys or head, or to make a folder
package keystore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/por"
)

// A TagMode says where α and the pads come from.
type TagMode string

const (
	// TagsRandom draws them from the system's random source, and stores them.
	TagsRandom TagMode = "random"
	// TagsDerived computes them from the master key, and stores nothing.
	TagsDerived TagMode = "derived"
)

var errDerived = errors.New("this volume derives its tag key from the master key, so the key cannot be lost or replaced")

// A Keystore is safe for concurrent use, and several processes may have the
// same folder open. It holds no file open, and needs no closing.
type Keystore struct {
	dir  string
	keys atomic.Pointer[keys] // replaced whole; the file behind it changes only under the file lock
}

// Create makes a keystore at dir, whole or not at all, and any missing parents.
// If dir is there and not empty, the error wraps fs.ErrExist. In random mode the
// keystore starts with a fresh α and no pads.
func Create(dir string, master MasterKey, mode TagMode) (*Keystore, error) {
	if mode != TagsRandom && mode != TagsDerived {
		return nil, fmt.Errorf("unknown tag mode %q; choose %s or %s", mode, TagsRandom, TagsDerived)
	}
	ks, err := build(dir, func(temp string) error {
		return atomicfile.Write(filepath.Join(temp, keysFile), newKeys(master, mode).encode())
	})
	if err != nil {
		return nil, fmt.Errorf("create keystore %s: %w", dir, err)
	}
	return ks, nil
}

// build has fill write a keystore in a temporary folder, and moves it to dir.
func build(dir string, fill func(temp string) error) (*Keystore, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	parent, prefix := filepath.Dir(dir), tempPrefix+filepath.Base(dir)+"-"
	if err := makeFolder(parent); err != nil {
		return nil, err
	}
	if err := sweep(parent, prefix); err != nil {
		return nil, err
	}
	temp, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(temp) }() // If this fails, a later sweep removes it.
	if err := fill(temp); err != nil {
		return nil, err
	}
	// Unlike os.Rename, this replaces an empty folder, and refuses any other.
	if err := syscall.Rename(temp, dir); err != nil {
		return nil, err
	}
	if err := atomicfile.SyncDir(parent); err != nil {
		return nil, err
	}
	return Open(dir)
}

// Open opens the keystore at dir. If there is none, the error wraps
// fs.ErrNotExist.
func Open(dir string) (*Keystore, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("open keystore: %w", err)
	}
	ks := &Keystore{dir: dir}
	if _, err := ks.reload(); err != nil {
		return nil, err
	}
	return ks, nil
}

// reload reads the keys again, since another process may have added an α.
func (ks *Keystore) reload() (*keys, error) {
	path := filepath.Join(ks.dir, keysFile)
	for {
		old := ks.keys.Load()
		file, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("read keystore: %w", err)
		}
		k, err := decodeKeys(file)
		if errors.Is(err, errDamaged) {
			return nil, fmt.Errorf("read keystore %s: %w; restore it from a backup, "+
				"or move its folder aside and open the volume with its passphrase", path, err)
		}
		if err != nil {
			return nil, fmt.Errorf("read keystore %s: %w", path, err)
		}
		// A slow reload must not undo a later one.
		if ks.keys.CompareAndSwap(old, k) {
			return k, nil
		}
	}
}

// Master returns the master key, or false if the keystore is audit-only.
func (ks *Keystore) Master() (MasterKey, bool) {
	k := ks.keys.Load()
	return k.master, !k.auditOnly
}

// Mode returns the keystore's tag mode.
func (ks *Keystore) Mode() TagMode {
	if ks.keys.Load().derived {
		return TagsDerived
	}
	return TagsRandom
}

// CurrentKey returns the α that NewTags hands out. After another process has
// rotated the key it may be an older one, which stays valid.
func (ks *Keystore) CurrentKey() (*por.TagKey, KeyID) {
	a := ks.keys.Load().current()
	return a.key, a.id
}

// RotateKey makes a fresh α current. Older ones are kept for the pads that name
// them. It fails in derived mode.
func (ks *Keystore) RotateKey() error {
	err := ks.locked(func() error {
		k, err := ks.reload()
		switch {
		case err != nil:
			return err
		case k.derived:
			return errDerived
		case len(k.alphas) >= maxAlphas:
			return fmt.Errorf("the keystore already holds %d keys, which is its limit", maxAlphas)
		}
		next := *k
		next.alphas = append(k.alphas[:len(k.alphas):len(k.alphas)], randomAlpha())
		if err := atomicfile.Write(filepath.Join(ks.dir, keysFile), next.encode()); err != nil {
			return err
		}
		_, err = ks.reload()
		return err
	})
	if err != nil {
		return fmt.Errorf("replace the tag key: %w", err)
	}
	return nil
}
