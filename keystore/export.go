package keystore

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"

	"github.com/porfs/porfs/internal/atomicfile"
)

// An audit-only key is the stream
//
//	"porfsaud" | version (1) | item... | 0 (4) | SHA-256 of all before it (32)
//
// where an item is a length (4, little-endian) and a whole keystore file. The
// first is "keys", marked audit-only and without the master key. The rest are
// pad files.
const (
	exportMagic = "porfsaud"

	// The largest keys file. Every pad file is smaller.
	maxItemSize = frameOverhead + keysHeaderSize + maxAlphas*(keyIDSize+alphaSize)
)

var errDamagedExport = errors.New("it is damaged or cut short; export it again")

// ExportAuditOnly writes what it takes to check the MSW tags of the given
// segments, and nothing that decrypts. It passes over those that have no pads.
// Pads that are damaged, or of another keystore, give ErrNoPads. In derived mode
// the key covers all segments, future ones too.
//
// Whoever holds the result can also forge MSW tags, so it must be kept from the
// store.
func (ks *Keystore) ExportAuditOnly(w io.Writer, segments iter.Seq[[]byte]) error {
	if err := ks.export(w, segments); err != nil {
		return fmt.Errorf("export audit-only key: %w", err)
	}
	return nil
}

func (ks *Keystore) export(w io.Writer, segments iter.Seq[[]byte]) error {
	k, err := ks.reload()
	if err != nil {
		return err
	}
	sum := sha256.New()
	out := io.MultiWriter(w, sum)
	if _, err := out.Write(append([]byte(exportMagic), formatVersion)); err != nil {
		return err
	}
	exported := keys{derived: k.derived, auditOnly: true, secret: k.secret, alphas: k.alphas}
	if err := writeItem(out, exported.encode()); err != nil {
		return err
	}
	if !k.derived {
		if err := ks.exportPads(out, segments); err != nil {
			return err
		}
	}
	if err := writeItem(out, nil); err != nil {
		return err
	}
	_, err = w.Write(sum.Sum(nil))
	return err
}

func (ks *Keystore) exportPads(w io.Writer, segments iter.Seq[[]byte]) error {
	for segment := range segments {
		if len(segment) != segmentIDSize {
			return fmt.Errorf("%x is not a segment id", segment)
		}
		p, err := ks.readPads(segment)
		if errors.Is(err, ErrNoPads) && !errors.Is(err, errDamaged) {
			continue
		}
		if err != nil {
			return err
		}
		if _, err := ks.alphaFor(p); err != nil {
			return err
		}
		if err := writeItem(w, p.encode()); err != nil {
			return err
		}
	}
	return nil
}

func writeItem(w io.Writer, item []byte) error {
	_, err := w.Write(append(binary.LittleEndian.AppendUint32(nil, uint32(len(item))), item...))
	return err
}

// ImportAuditOnly makes a keystore at dir, as Create does, from what
// ExportAuditOnly wrote. It reads nothing from r beyond that.
func ImportAuditOnly(dir string, r io.Reader) (*Keystore, error) {
	ks, err := build(dir, func(temp string) error { return (&Keystore{dir: temp}).importFrom(r) })
	if errors.Is(err, errDamaged) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errDamagedExport
	}
	if err != nil {
		return nil, fmt.Errorf("import audit-only key into %s: %w", dir, err)
	}
	return ks, nil
}

func (ks *Keystore) importFrom(r io.Reader) error {
	sum := sha256.New()
	in := io.TeeReader(r, sum)
	k, err := readExportedKeys(in)
	if err != nil {
		return err
	}
	for {
		item, err := readItem(in)
		if err != nil {
			return err
		}
		if len(item) == 0 {
			break
		}
		p, err := decodePads(item)
		if err != nil {
			return err
		}
		if err := ks.writePads(p, atomicfile.Write); err != nil {
			return err
		}
	}
	want := make([]byte, sha256.Size)
	if _, err := io.ReadFull(r, want); err != nil {
		return err
	}
	if !bytes.Equal(want, sum.Sum(nil)) {
		return errDamaged
	}
	return atomicfile.Write(filepath.Join(ks.dir, keysFile), k.encode())
}

func readExportedKeys(r io.Reader) (*keys, error) {
	var header [magicSize + 1]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	if string(header[:magicSize]) != exportMagic {
		return nil, errors.New("this is not an audit-only key")
	}
	if err := checkVersion(header[magicSize]); err != nil {
		return nil, err
	}
	item, err := readItem(r)
	if err != nil {
		return nil, err
	}
	k, err := decodeKeys(item)
	if err == nil && (!k.auditOnly || k.master != MasterKey{}) {
		return nil, errDamaged
	}
	return k, err
}

func readItem(r io.Reader) ([]byte, error) {
	var size uint32
	if err := binary.Read(r, binary.LittleEndian, &size); err != nil {
		return nil, err
	}
	if size > maxItemSize {
		return nil, errDamaged
	}
	item := make([]byte, size)
	_, err := io.ReadFull(r, item)
	return item, err
}
