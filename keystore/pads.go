package keystore

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/por"
)

// The body of a pad file is
//
//	segment id (20) | key id (16) | one pad for each block (16 each)
const (
	padsFolder = "pads"
	padsMagic  = "porfspad"

	segmentIDSize  = 20
	padsHeaderSize = segmentIDSize + keyIDSize
	maxBlocks      = 1 << 16 // the longest codeword over GF(2^16)
)

// ErrNoPads means that the keystore cannot check a segment's MSW tags. It says
// nothing about the segment.
var ErrNoPads = errors.New("the keystore has no usable pads")

// Tags is what it takes to make or check one segment's MSW tags.
type Tags struct {
	Key   *por.TagKey
	KeyID KeyID
	Pads  []por.Element // one for each block
}

// NewTags returns the current α and n pads for a new segment. In random mode the
// pads are durable when it returns, and a segment that already has some gets an
// error that wraps fs.ErrExist.
func (ks *Keystore) NewTags(segment []byte, n int) (*Tags, error) {
	k := ks.keys.Load()
	if k.derived {
		return ks.Tags(segment, n)
	}
	if err := checkSegment(segment, n); err != nil {
		return nil, err
	}
	p := padFile{segment, k.current().id, make([]byte, n*por.ElementSize)}
	rand.Read(p.pads)
	if err := ks.writePads(p, createFile); err != nil {
		return nil, err
	}
	return newTags(k.current(), p.pads), nil
}

// Tags returns the α and pads of a segment of n blocks. Pads that are missing,
// damaged or of another length give ErrNoPads.
func (ks *Keystore) Tags(segment []byte, n int) (*Tags, error) {
	if err := checkSegment(segment, n); err != nil {
		return nil, err
	}
	if k := ks.keys.Load(); k.derived {
		return newTags(k.current(), k.derivedPads(segment, n)), nil
	}
	p, err := ks.readPads(segment)
	if err != nil {
		return nil, err
	}
	if have := len(p.pads) / por.ElementSize; have != n {
		return nil, fmt.Errorf("%w for segment %x: it has %d, for %d blocks", ErrNoPads, segment, have, n)
	}
	a, err := ks.alphaFor(p)
	if err != nil {
		return nil, err
	}
	return newTags(a, p.pads), nil
}

// HasTags reports whether a segment has pads, without reading them. Tags can
// still find them damaged.
func (ks *Keystore) HasTags(segment []byte) bool {
	if len(segment) != segmentIDSize {
		return false
	}
	if ks.keys.Load().derived {
		return true
	}
	_, err := os.Stat(ks.padPath(segment))
	return err == nil
}

// ReplaceTags stores t as a segment's tags, atomically and durably, whether or
// not it had any. Its KeyID must be one of the keystore's. It fails in derived
// mode.
func (ks *Keystore) ReplaceTags(segment []byte, t *Tags) error {
	if ks.keys.Load().derived {
		return errDerived
	}
	if err := checkSegment(segment, len(t.Pads)); err != nil {
		return err
	}
	p := padFile{segment, t.KeyID, make([]byte, 0, len(t.Pads)*por.ElementSize)}
	if _, err := ks.alphaFor(p); err != nil {
		return err
	}
	for i := range t.Pads {
		p.pads = append(p.pads, t.Pads[i][:]...)
	}
	return ks.writePads(p, atomicfile.Write)
}

// Prune deletes the pads of every segment that keep rejects, and what crashes
// left behind. Pads are stored before their segment, so keep must also accept
// the segments that are being sealed.
func (ks *Keystore) Prune(keep func(segment []byte) bool) error {
	err := sweep(ks.dir, atomicfile.TempPrefix)
	for first := range 256 {
		if err == nil {
			err = pruneFolder(ks.padFolder(byte(first)), keep)
		}
	}
	if err != nil {
		return fmt.Errorf("prune keystore: %w", err)
	}
	return nil
}

// DeleteTags deletes a segment's pads, if it has any.
func (ks *Keystore) DeleteTags(segment []byte) error {
	if err := checkSegment(segment, 1); err != nil {
		return err
	} else if err := os.Remove(ks.padPath(segment)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("prune keystore: %w", err)
	}
	return nil
}

func pruneFolder(folder string, keep func(segment []byte) bool) error {
	entries, err := os.ReadDir(folder)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, e := range entries {
		segment, err := hex.DecodeString(e.Name())
		if err != nil || len(segment) != segmentIDSize || keep(segment) {
			continue
		}
		if err := os.Remove(filepath.Join(folder, e.Name())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return sweep(folder, atomicfile.TempPrefix)
}

func checkSegment(segment []byte, n int) error {
	if len(segment) != segmentIDSize || n < 1 || n > maxBlocks {
		return fmt.Errorf("no segment has an id of %d bytes and %d blocks", len(segment), n)
	}
	return nil
}

func newTags(a alpha, pads []byte) *Tags {
	t := &Tags{Key: a.key, KeyID: a.id, Pads: make([]por.Element, len(pads)/por.ElementSize)}
	for i := range t.Pads {
		t.Pads[i] = por.Element(pads[i*por.ElementSize:])
	}
	return t
}

func (ks *Keystore) alphaFor(p padFile) (alpha, error) {
	if a, ok := ks.keys.Load().find(p.keyID); ok {
		return a, nil
	}
	k, err := ks.reload()
	if err != nil {
		return alpha{}, err
	}
	if a, ok := k.find(p.keyID); ok {
		return a, nil
	}
	return alpha{}, fmt.Errorf("%w for segment %x: they belong to another keystore's key", ErrNoPads, p.segment)
}

func (ks *Keystore) padFolder(first byte) string {
	return filepath.Join(ks.dir, padsFolder, hex.EncodeToString([]byte{first}))
}

func (ks *Keystore) padPath(segment []byte) string {
	return filepath.Join(ks.padFolder(segment[0]), hex.EncodeToString(segment))
}

func (ks *Keystore) readPads(segment []byte) (padFile, error) {
	file, err := os.ReadFile(ks.padPath(segment))
	if errors.Is(err, fs.ErrNotExist) {
		return padFile{}, fmt.Errorf("%w for segment %x", ErrNoPads, segment)
	}
	var p padFile
	if err == nil {
		p, err = decodePads(file)
	}
	switch {
	case errors.Is(err, errDamaged), err == nil && !bytes.Equal(p.segment, segment):
		return padFile{}, fmt.Errorf("%w for segment %x: %w", ErrNoPads, segment, errDamaged)
	case err != nil:
		return padFile{}, fmt.Errorf("read the pads of segment %x: %w", segment, err)
	}
	return p, nil
}

func (ks *Keystore) writePads(p padFile, write func(path string, data []byte) error) error {
	// The lock keeps other writers from relying on a new folder before it is durable.
	err := ks.locked(func() error { return makeFolder(ks.padFolder(p.segment[0])) })
	if err == nil {
		err = write(ks.padPath(p.segment), p.encode())
	}
	if err != nil {
		return fmt.Errorf("store the pads of segment %x: %w", p.segment, err)
	}
	return nil
}

type padFile struct {
	segment []byte
	keyID   KeyID
	pads    []byte
}

func (p padFile) encode() []byte {
	return frame(padsMagic, slices.Concat(p.segment, p.keyID[:], p.pads))
}

func decodePads(file []byte) (padFile, error) {
	body, err := unframe(padsMagic, file)
	if err != nil {
		return padFile{}, err
	}
	if len(body) <= padsHeaderSize || (len(body)-padsHeaderSize)%por.ElementSize != 0 {
		return padFile{}, errDamaged
	}
	return padFile{body[:segmentIDSize], KeyID(body[segmentIDSize:]), body[padsHeaderSize:]}, nil
}
