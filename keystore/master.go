package keystore

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
)

const redacted = "(secret)"

// A MasterKey is the secret from which all of a volume's encryption keys come.
// It prints and marshals as a placeholder. Package fmt cannot see that in an
// unexported field, so a struct that may be printed should hold a pointer.
type MasterKey [32]byte

// NewMasterKey returns a random key.
func NewMasterKey() MasterKey {
	var k MasterKey
	rand.Read(k[:])
	return k
}

// Derive returns a 32-byte key, independent of the one for any other purpose or
// context. It is HKDF-SHA256 with no salt and this info:
//
//	"porfs/1" | len(purpose), 4 bytes little-endian | purpose | context
func (k MasterKey) Derive(purpose string, context []byte) []byte {
	return derive(k, purpose, context)
}

func derive(secret [32]byte, purpose string, context []byte) []byte {
	info := binary.LittleEndian.AppendUint32([]byte("porfs/1"), uint32(len(purpose)))
	return must(hkdf.Key(sha256.New, secret[:], nil, string(info)+purpose+string(context), 32))
}

// Format implements fmt.Formatter, and hides the key.
func (MasterKey) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// MarshalText implements encoding.TextMarshaler, and hides the key.
func (MasterKey) MarshalText() ([]byte, error) { return []byte(redacted), nil }

// must is for constructors that fail only on a wrong length, where the length
// is a constant.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
