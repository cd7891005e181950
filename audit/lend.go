package audit

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// A file for an outside auditor begins
//
//	magic (8) | version (1) | length (4, big-endian) | Manifest in JSON | SHA-256 of all that (32)
const (
	keyMagic        = "porfslnt"
	lendVersion     = 1
	maxManifestSize = 1 << 30
)

var errDamagedFile = errors.New("it is damaged or cut short")

// A Manifest tells an outside auditor what a volume held at one head. It has
// no secret, and no name of a file.
type Manifest struct {
	Volume   string          `json:"volume"`
	Stores   []string        `json:"stores"` // locations, by slot
	Layout   segment.Layout  `json:"layout"`
	Head     anchor.Number   `json:"head"`
	Made     time.Time       `json:"made"`
	Segments []segment.Entry `json:"segments"` // in order of id

	Tickets *TicketTerms `json:"tickets,omitempty"`
}

func (a *Auditor) manifest() (*Manifest, error) {
	if a.opts.Anchor == nil {
		return nil, errors.New("only the volume's owner can delegate its audits")
	}
	config := a.opts.Anchor.Config()
	// The head comes first: one that is too old only makes the auditor careful.
	m := &Manifest{Volume: config.Volume, Stores: config.Stores, Layout: config.Layout, Head: a.opts.Volume.Head().Number, Made: time.Now()}
	for slot := range m.Stores { // the volume may have moved since they were configured
		configured, err := location.Parse(m.Stores[slot], "")
		if address := a.pool.At(slot).Address; address != "" && (err != nil || configured.Place() != address) {
			m.Stores[slot] = address
		}
	}
	var err error
	m.Segments, err = catalog(a.opts.Volume)
	return m, err
}

func (m *Manifest) write(w io.Writer, magic string) error {
	body := appendJSON(nil, m)
	data := append(binary.BigEndian.AppendUint32(append([]byte(magic), lendVersion), uint32(len(body))), body...)
	sum := sha256.Sum256(data)
	_, err := w.Write(append(data, sum[:]...))
	return err
}

// readManifest reads no further than the manifest's end.
func readManifest(r io.Reader, magic, what string) (*Manifest, error) {
	header := make([]byte, len(magic)+5)
	if _, err := io.ReadFull(r, header); err != nil || string(header[:len(magic)]) != magic {
		return nil, fmt.Errorf("it is not %s", what)
	}
	if header[len(magic)] > lendVersion {
		return nil, anchor.ErrNewerFormat
	}
	size := int64(binary.BigEndian.Uint32(header[len(magic)+1:]))
	if size > maxManifestSize {
		return nil, errDamagedFile
	}
	rest, err := io.ReadAll(io.LimitReader(r, size+sha256.Size))
	if err != nil {
		return nil, err
	}
	if int64(len(rest)) != size+sha256.Size || sha256.Sum256(append(header, rest[:size]...)) != [sha256.Size]byte(rest[size:]) {
		return nil, errDamagedFile
	}
	m := new(Manifest)
	if json.Unmarshal(rest[:size], m) != nil || !m.valid() {
		return nil, errDamagedFile
	}
	return m, nil
}

func (m *Manifest) valid() bool {
	for i, e := range m.Segments {
		if e.Validate() != nil || e.Layout != m.Layout || i > 0 && compareID(m.Segments[i-1], e.ID) >= 0 {
			return false
		}
	}
	_, err := hex.DecodeString(m.Volume) // it may become the name of a folder
	return err == nil && m.Volume != "" && len(m.Stores) > 0 && len(m.Stores) < 256 && m.Layout.Validate(len(m.Stores)) == nil
}

// outdated reports whether the stores may have a later head than the
// manifest's, under which some of its segments are garbage. A store that lies
// about that can turn lost into unproven, but never into healthy.
func (m *Manifest) outdated(ctx context.Context, stores *backend.Pool) bool {
	heads, err := anchor.New(stores, keystore.MasterKey{}, anchor.Config{Layout: m.Layout}).ListHeads(ctx, m.Head)
	return err != nil || heads.Last().Compare(m.Head) > 0
}

// checkAnchor returns, for each store, why the owner could not open the volume
// from it. Without the master key, only what is missing can be told.
func (m *Manifest) checkAnchor(ctx context.Context, stores *backend.Pool) []error {
	problems := make([]error, stores.Len())
	for slot := range problems {
		store := stores.At(slot)
		_, err := anchor.ReadConfig(ctx, store)
		var heads *anchor.Listing
		if err == nil {
			heads, err = anchor.New(backend.NewPool(store), keystore.MasterKey{}, anchor.Config{Layout: m.Layout}).ListHeads(ctx, m.Head)
		}
		if err == nil && len(heads.Numbers()) == 0 {
			err = fmt.Errorf("it shows neither head %v nor a later one", m.Head)
		}
		problems[slot] = store.Blame(err)
	}
	return problems
}

// ExportKey writes an audit-only key: a Manifest, and the MSW key of its
// segments. Nothing in it decrypts. It must be kept from the store, which could
// forge responses with it. If a segment lacks usable pads, nothing is written.
func (a *Auditor) ExportKey(w io.Writer) (*Manifest, error) {
	m, err := a.manifest()
	if err != nil {
		return nil, err
	}
	for _, e := range m.Segments {
		if err := a.checkPads(e.Info); err != nil {
			return nil, err
		}
	}
	if err := m.write(w, keyMagic); err != nil {
		return nil, err
	}
	return m, a.opts.Keys.ExportAuditOnly(w, func(yield func([]byte) bool) {
		for _, e := range m.Segments {
			if !yield(e.ID[:]) {
				return
			}
		}
	})
}

// checkPads reads a segment's pads, since a file that is there may be damaged.
func (a *Auditor) checkPads(s segment.Info) error {
	_, err := a.opts.Keys.Tags(s.ID[:], s.N())
	if errors.Is(err, keystore.ErrNoPads) {
		return fmt.Errorf("%w; run 'porfs key rebuild' first", err)
	}
	return err
}

// ReadKey reads the Manifest of an audit-only key. What is left of r is for
// keystore.ImportAuditOnly.
func ReadKey(r io.Reader) (*Manifest, error) { return readManifest(r, keyMagic, "an audit-only key") }

// AsVolume returns the Volume that an auditor with an audit-only key works on.
func (m *Manifest) AsVolume() Volume { return &lentVolume{manifest: m} }

type lentVolume struct {
	manifest *Manifest
	outdated atomic.Bool
}

// outdated reports whether a segment that is wholly gone may be garbage, with
// no way to ask.
func (r *round) outdated() bool {
	lent, ok := r.opts.Volume.(*lentVolume)
	return ok && lent.outdated.Load()
}

func (v *lentVolume) Segments(fn func(segment.Entry) error) error {
	for _, e := range v.manifest.Segments {
		if err := fn(e); err != nil {
			return err
		}
	}
	return nil
}

func (v *lentVolume) Segment(id segment.ID) (segment.Entry, bool, error) {
	if i, ok := find(v.manifest.Segments, id); ok {
		return v.manifest.Segments[i], true, nil
	}
	return segment.Entry{}, false, nil
}

func (*lentVolume) SegmentsOf(string) ([]segment.Entry, error) {
	return nil, errors.New("an audit-only key knows no paths")
}

func (*lentVolume) Users(map[segment.ID][]segment.Range) (_, _ []string, _ error) {
	return nil, nil, nil
}

func (*lentVolume) Rewrite(context.Context, segment.ID) error {
	return errors.New("an audit-only key cannot write")
}

func (v *lentVolume) Head() anchor.Head           { return anchor.Head{Number: v.manifest.Head} }
func (*lentVolume) Refresh(context.Context) error { return nil }
func (*lentVolume) Pending() (int64, bool, error) { return 0, false, nil }
func (*lentVolume) LastUse() time.Time            { return time.Time{} }
