package keystore

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/internal/filelock"
)

// Every file in a keystore, whatever its version, is framed as
//
//	magic (8) | version (1) | body | SHA-256 of all before it (32)
//
// Integers in a body are little-endian.
const (
	magicSize     = 8
	formatVersion = 1
	frameOverhead = magicSize + 1 + sha256.Size
)

const (
	tempPrefix = ".tmp-"
	staleAfter = time.Hour // the age at which a temporary file's writer counts as dead
)

var errDamaged = errors.New("the file is damaged")

func frame(magic string, body []byte) []byte {
	file := append(make([]byte, 0, len(body)+frameOverhead), magic...)
	file = append(append(file, formatVersion), body...)
	sum := sha256.Sum256(file)
	return append(file, sum[:]...)
}

func unframe(magic string, file []byte) (body []byte, err error) {
	if len(file) < frameOverhead || !bytes.HasPrefix(file, []byte(magic)) {
		return nil, errDamaged
	}
	end := len(file) - sha256.Size
	if sha256.Sum256(file[:end]) != [sha256.Size]byte(file[end:]) {
		return nil, errDamaged
	}
	if err := checkVersion(file[magicSize]); err != nil {
		return nil, err
	}
	return file[magicSize+1 : end], nil
}

func checkVersion(v byte) error {
	if v != formatVersion {
		return fmt.Errorf("it has format %d and this porfs reads format %d; upgrade porfs", v, formatVersion)
	}
	return nil
}

// createFile writes a new file, mode 0600, durably. A crash can leave part of
// it, which then fails its checksum. Unlike atomicfile.Write it never replaces a
// file, so no segment gets a second set of pads.
func createFile(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := writeAndClose(f, data); err != nil {
		return err
	}
	if err := atomicfile.SyncDir(filepath.Dir(path)); err != nil {
		return errors.Join(err, os.Remove(path)) // A file that stayed would fail every later attempt.
	}
	return nil
}

// writeAndClose syncs data to f, or else removes f.
func writeAndClose(f *os.File, data []byte) error {
	_, err := f.Write(data)
	if err == nil {
		err = f.Sync()
	}
	err = cmp.Or(err, f.Close())
	if err != nil {
		_ = os.Remove(f.Name()) // If this fails, Prune removes it later.
	}
	return err
}

// makeFolder makes path and its missing parents, mode 0700, durably.
func makeFolder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeFolder(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(path))
}

// sweep removes from folder what crashed writers left under names that start
// with prefix.
func sweep(folder, prefix string) error {
	entries, err := os.ReadDir(folder)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), prefix) {
			continue
		}
		if info, statErr := e.Info(); statErr == nil && time.Since(info.ModTime()) > staleAfter {
			err = errors.Join(err, os.RemoveAll(filepath.Join(folder, e.Name())))
		}
	}
	return err
}

// locked runs fn while it holds the keystore's lock, which excludes goroutines as well as processes.
func (ks *Keystore) locked(fn func() error) error {
	lock, err := filelock.Wait(filepath.Join(ks.dir, "lock"))
	if err != nil {
		return err
	}
	defer lock.Release()
	return fn()
}
