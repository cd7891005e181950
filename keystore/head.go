package keystore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/porfs/porfs/internal/atomicfile"
)

// The body of the file "head" is
//
//	epoch (8) | sequence (8)
const (
	headFile  = "head"
	headMagic = "porfshed"
)

// NewestHead returns the highest number, as epoch and sequence, that SawHead was
// given in any process, or zeros. A damaged record is an error, since passing
// over it would let a rollback through.
func (ks *Keystore) NewestHead() ([2]uint64, error) {
	path := filepath.Join(ks.dir, headFile)
	file, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return [2]uint64{}, nil
	}
	if err != nil {
		return [2]uint64{}, fmt.Errorf("read the newest head seen: %w", err)
	}
	body, err := unframe(headMagic, file)
	if errors.Is(err, errDamaged) || err == nil && len(body) != 16 {
		return [2]uint64{}, fmt.Errorf("read the newest head seen from %s: %w; delete it to trust the store's head", path, errDamaged)
	}
	if err != nil {
		return [2]uint64{}, fmt.Errorf("read the newest head seen from %s: %w", path, err)
	}
	return [2]uint64{binary.LittleEndian.Uint64(body), binary.LittleEndian.Uint64(body[8:])}, nil
}

// SawHead durably records a head's number, unless a higher one is known. Numbers
// are compared by epoch, then by sequence.
func (ks *Keystore) SawHead(n [2]uint64) error {
	err := ks.locked(func() error {
		newest, err := ks.NewestHead()
		if err != nil || slices.Compare(n[:], newest[:]) <= 0 {
			return err
		}
		body := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, n[0]), n[1])
		return atomicfile.Write(filepath.Join(ks.dir, headFile), frame(headMagic, body))
	})
	if err != nil {
		return fmt.Errorf("record the newest head: %w", err)
	}
	return nil
}
