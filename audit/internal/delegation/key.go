package delegation

import (
	"errors"
	"fmt"
	"io"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// WriteKey writes an audit-only key: the manifest, and the MSW key of its
// segments. If a segment lacks usable pads, nothing is written.
func WriteKey(w io.Writer, m *Manifest, keys *keystore.Keystore) error {
	for _, e := range m.Segments {
		if err := checkPads(keys, e.Info); err != nil {
			return err
		}
	}
	if err := m.write(w, keyMagic); err != nil {
		return err
	}
	return keys.ExportAuditOnly(w, func(yield func([]byte) bool) {
		for _, e := range m.Segments {
			if !yield(e.ID[:]) {
				return
			}
		}
	})
}

// ReadKey reads the manifest of an audit-only key, and no further.
func ReadKey(r io.Reader) (*Manifest, error) { return readManifest(r, keyMagic, "an audit-only key") }

// checkPads reads a segment's pads, since a file that is there may be damaged.
func checkPads(keys *keystore.Keystore, s segment.Info) error {
	_, err := keys.Tags(s.ID[:], s.N())
	if errors.Is(err, keystore.ErrNoPads) {
		return fmt.Errorf("%w; run 'porfs key rebuild' first", err)
	}
	return err
}
