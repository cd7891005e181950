// Package anchor keeps the small objects from which the rest of a volume is
// found: its configuration, its heads and its writer's lease. It does not know
// what a head says.
package anchor

import (
	"bytes"
	"cmp"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/parallel"
	"github.com/porfs/porfs/keystore"
)

// Format is the version of everything that this code writes to a store.
const Format = 1

// Copies is how often each store holds the configuration and each head.
const Copies = 3

// maxListed bounds a listing of small objects that a store could make endless.
const maxListed = 5_000_000

var (
	// ErrNewerFormat means that a later version of porfs wrote the volume.
	ErrNewerFormat = errors.New("written by a newer version of porfs; upgrade porfs to open it")
	// ErrUnreadable means that an object is there, and is not authentic.
	ErrUnreadable = errors.New("damaged, or not from this volume")
)

// An Anchor is the small objects of one volume, across all its stores.
type Anchor struct {
	pool   *backend.Pool
	master keystore.MasterKey
	spare  int // how many stores may fail

	mu     sync.Mutex
	config Config // guarded by mu
}

// New returns the anchor of the volume that config describes. It makes no request.
func New(pool *backend.Pool, master keystore.MasterKey, config Config) *Anchor {
	return &Anchor{pool: pool, master: master, config: config, spare: config.Layout.SpareStores(pool.Len())}
}

// Every small object is an envelope:
//
//	"porfs" | kind (1) | format (2, big-endian) | clear part | nonce (24) | ciphertext
//
// sealed with XChaCha20-Poly1305. The key depends on the kind; all that comes
// before the nonce, and the object's label, are associated data. Later formats
// keep the envelope, so that the key tells them from a spoilt format field.
const (
	magic      = "porfs"
	headerSize = len(magic) + 3

	kindConfig = 'C'
	kindHead   = 'H'
	kindLease  = 'L'
)

func envelopeCipher(master keystore.MasterKey, kind byte) cipher.AEAD {
	aead, _ := chacha20poly1305.NewX(master.Derive("anchor", []byte{kind})) // the key's length is fixed
	return aead
}

func sealEnvelope(master keystore.MasterKey, kind byte, label string, clearPart, body []byte) []byte {
	aead := envelopeCipher(master, kind)
	front := append(append([]byte(magic), kind, Format>>8, Format&0xff), clearPart...)
	nonce := make([]byte, aead.NonceSize())
	_, _ = rand.Read(nonce) // never fails
	return aead.Seal(append(bytes.Clone(front), nonce...), nonce, body, append(front, label...))
}

// checkHeader looks at the part of an envelope that needs no key.
func checkHeader(data []byte, kind byte) error {
	if len(data) < headerSize || string(data[:len(magic)]) != magic || data[len(magic)] != kind {
		return ErrUnreadable
	}
	if format := int(data[headerSize-2])<<8 | int(data[headerSize-1]); format > Format {
		return fmt.Errorf("format %d: %w", format, ErrNewerFormat)
	}
	return nil
}

func openEnvelope(master keystore.MasterKey, kind byte, label string, clearSize int, data []byte) ([]byte, error) {
	headerErr := checkHeader(data, kind)
	front, nonceEnd := headerSize+clearSize, headerSize+clearSize+chacha20poly1305.NonceSizeX
	if len(data) >= nonceEnd {
		body, err := envelopeCipher(master, kind).Open(nil, data[front:nonceEnd], data[nonceEnd:], append(data[:front:front], label...))
		if err == nil {
			return body, headerErr
		}
	}
	if errors.Is(headerErr, ErrNewerFormat) {
		return nil, fmt.Errorf("%w, or of %w", ErrUnreadable, headerErr)
	}
	return nil, ErrUnreadable
}

// readSmall returns at most limit bytes of an object. One that is longer is
// cut short, and so fails its authentication.
func readSmall(ctx context.Context, store backend.Store, name string, limit int) ([]byte, error) {
	buf := readBuffers.Get().(*[maxEnvelopeSize]byte)
	defer readBuffers.Put(buf)
	n, err := store.Read(ctx, name, 0, buf[:min(limit, len(buf))])
	return slices.Clip(bytes.Clone(buf[:n])), err
}

// readBuffers spare a survey of many heads half a MiB of garbage for each.
var readBuffers = sync.Pool{New: func() any { return new([maxEnvelopeSize]byte) }}

// listSmall calls fn with each object under prefix, up to a bound.
func listSmall(ctx context.Context, store backend.Store, prefix, after string, fn func(backend.Object)) error {
	listed := 0
	return store.List(ctx, prefix, after, func(o backend.Object) error {
		listed++
		if listed > maxListed {
			return fmt.Errorf("more than %d objects under %s", maxListed, prefix)
		}
		fn(o)
		return nil
	})
}

func copyName(base string, n int) string { return base + "." + strconv.Itoa(n) }

// eachCopy calls fn for all copies at once, and returns one of its errors.
func eachCopy(fn func(nth int) error) error {
	var errs [Copies]error
	var wg parallel.Group
	for nth := range Copies {
		wg.Go(func() { errs[nth] = fn(nth) })
	}
	wg.Wait()
	return cmp.Or(errs[:]...)
}

// isDamage distinguishes an answer that shows damage from the lack of an answer.
func isDamage(err error) bool {
	return errors.Is(err, backend.ErrNotFound) || errors.Is(err, ErrUnreadable)
}

// isNewer reports whether err comes from an authentic object of a later format.
func isNewer(err error) bool { return errors.Is(err, ErrNewerFormat) && !isDamage(err) }
