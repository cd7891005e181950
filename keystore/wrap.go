package keystore

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"
)

// WrappedKeySize is the length of a wrapped key:
//
//	version (1) | passes (1) | lanes (1) | memory in MiB (2, little-endian) |
//	salt (16) | nonce (12) | encrypted master key (32) | GCM tag (16)
//
// The cipher is AES-256-GCM, with the 21 bytes before the nonce as additional
// data. Its key is Argon2id (version 0x13) of the passphrase in UTF-8, NFC.
const WrappedKeySize = wrapHeaderSize + 12 + 32 + 16

const (
	wrapVersion    = 1
	wrapSaltOffset = 5
	wrapHeaderSize = wrapSaltOffset + 16

	// The second choice of RFC 9106.
	argonPasses = 3
	argonLanes  = 4
	argonMiB    = 64

	// The most that a store can make this machine spend: a few seconds.
	maxArgonPasses = 8
	maxArgonLanes  = 8
	maxArgonMiB    = 256
)

// ErrWrongPassphrase means that a passphrase does not open a wrapped key. A
// spoilt copy of the key looks the same.
var ErrWrongPassphrase = errors.New("wrong passphrase")

var errEmptyPassphrase = errors.New("the passphrase is empty")

// Wrap encrypts the key under a passphrase, for keeping in a store.
func (k MasterKey) Wrap(passphrase string) ([]byte, error) {
	header := binary.LittleEndian.AppendUint16([]byte{wrapVersion, argonPasses, argonLanes}, argonMiB)
	header = append(header, make([]byte, wrapHeaderSize-wrapSaltOffset)...)
	rand.Read(header[wrapSaltOffset:])
	aead, err := wrapCipher(header, passphrase)
	if err != nil {
		return nil, err
	}
	return slices.Concat(header, aead.Seal(nil, nil, k[:], header)), nil
}

// Unwrap reverses Wrap. It does not trust wrapped.
func Unwrap(wrapped []byte, passphrase string) (MasterKey, error) {
	if len(wrapped) > 0 && wrapped[0] > wrapVersion {
		return MasterKey{}, fmt.Errorf("the wrapped key has version %d: it is damaged, or needs a newer porfs", wrapped[0])
	}
	if len(wrapped) != WrappedKeySize || wrapped[0] != wrapVersion {
		return MasterKey{}, errors.New("the wrapped key is damaged")
	}
	header := wrapped[:wrapHeaderSize]
	aead, err := wrapCipher(header, passphrase)
	if err != nil {
		return MasterKey{}, err
	}
	key, err := aead.Open(nil, nil, wrapped[wrapHeaderSize:], header)
	if err != nil {
		return MasterKey{}, ErrWrongPassphrase
	}
	return MasterKey(key), nil
}

func wrapCipher(header []byte, passphrase string) (cipher.AEAD, error) {
	if passphrase == "" {
		return nil, errEmptyPassphrase
	}
	passes, lanes, mib := uint32(header[1]), header[2], uint32(binary.LittleEndian.Uint16(header[3:]))
	if passes < 1 || passes > maxArgonPasses || lanes < 1 || lanes > maxArgonLanes || mib < 1 || mib > maxArgonMiB {
		return nil, fmt.Errorf("the wrapped key is damaged: it asks for %d passes over %d MiB in %d lanes", passes, mib, lanes)
	}
	key := argon2.IDKey(norm.NFC.Bytes([]byte(passphrase)), header[wrapSaltOffset:], passes, mib<<10, lanes, 32)
	// Otherwise Argon2's memory sets the collector's target for a long time.
	debug.FreeOSMemory()
	return cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key)))
}
