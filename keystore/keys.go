package keystore

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/hex"
	"slices"

	"github.com/porfs/porfs/por"
)

// The body of the file "keys" is
//
//	flags (1) | master key (32) | tag secret (32) | { key id (16) | α (4,112) }...
//
// Flag 1 marks derived mode and flag 2 an audit-only keystore, whose master key
// is zeros. In random mode the tag secret is zeros, ids and α are random, and
// the last α is current. In derived mode no α is stored, and with stream(key)
// the AES-256-CTR key stream from a counter block of zeros:
//
//	tag secret = master.Derive("tag secret", nil)
//	key id     = secret.Derive("tag key id", nil)[:16]
//	α          = stream(secret.Derive("tag key", nil))[:4112]
//	pad i      = stream(secret.Derive("tag pads", segment id))[16i : 16i+16]
const (
	keysFile  = "keys"
	keysMagic = "porfskey"

	flagDerived   = 1
	flagAuditOnly = 2

	keysHeaderSize = 1 + 32 + 32
	keyIDSize      = 16
	alphaSize      = 257 * por.ElementSize

	// maxAlphas keeps the file, and what an import must hold, to 4 MiB.
	maxAlphas = 1000
)

// A KeyID names an α, and tells nothing about it.
type KeyID [keyIDSize]byte

// String returns the id in hexadecimal.
func (id KeyID) String() string { return hex.EncodeToString(id[:]) }

// keys is the content of the file "keys". It is not changed once shared.
type keys struct {
	derived   bool
	auditOnly bool
	master    MasterKey
	secret    [32]byte
	alphas    []alpha // never empty
}

type alpha struct {
	id  KeyID
	raw []byte
	key *por.TagKey
}

func newAlpha(id, raw []byte) alpha { return alpha{KeyID(id), raw, must(por.NewTagKey(raw))} }

func randomAlpha() alpha {
	b := make([]byte, keyIDSize+alphaSize)
	rand.Read(b)
	return newAlpha(b[:keyIDSize], b[keyIDSize:])
}

func newKeys(master MasterKey, mode TagMode) *keys {
	if mode == TagsRandom {
		return &keys{master: master, alphas: []alpha{randomAlpha()}}
	}
	k := &keys{derived: true, master: master, secret: [32]byte(master.Derive("tag secret", nil))}
	k.alphas = []alpha{k.derivedAlpha()}
	return k
}

func (k *keys) derivedAlpha() alpha {
	return newAlpha(derive(k.secret, "tag key id", nil), k.stream("tag key", nil, alphaSize))
}

func (k *keys) derivedPads(segment []byte, n int) []byte {
	return k.stream("tag pads", segment, n*por.ElementSize)
}

func (k *keys) stream(purpose string, context []byte, size int) []byte {
	block := must(aes.NewCipher(derive(k.secret, purpose, context)))
	out := make([]byte, size)
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(out, out)
	return out
}

func (k *keys) current() alpha { return k.alphas[len(k.alphas)-1] }

func (k *keys) find(id KeyID) (alpha, bool) {
	for _, a := range k.alphas {
		if a.id == id {
			return a, true
		}
	}
	return alpha{}, false
}

func (k *keys) encode() []byte {
	body := slices.Concat([]byte{0}, k.master[:], k.secret[:])
	if k.auditOnly {
		body[0] |= flagAuditOnly
	}
	if k.derived {
		body[0] |= flagDerived
	} else {
		for _, a := range k.alphas {
			body = append(append(body, a.id[:]...), a.raw...)
		}
	}
	return frame(keysMagic, body)
}

func decodeKeys(file []byte) (*keys, error) {
	body, err := unframe(keysMagic, file)
	if err != nil {
		return nil, err
	}
	if len(body) < keysHeaderSize || body[0]&^(flagDerived|flagAuditOnly) != 0 {
		return nil, errDamaged
	}
	k := &keys{
		derived:   body[0]&flagDerived != 0,
		auditOnly: body[0]&flagAuditOnly != 0,
		master:    MasterKey(body[1:]),
		secret:    [32]byte(body[33:]),
	}
	stored := body[keysHeaderSize:]
	if len(stored)%(keyIDSize+alphaSize) != 0 || k.derived != (len(stored) == 0) {
		return nil, errDamaged
	}
	if k.derived {
		k.alphas = []alpha{k.derivedAlpha()}
	}
	for b := range slices.Chunk(stored, keyIDSize+alphaSize) {
		k.alphas = append(k.alphas, newAlpha(b[:keyIDSize], b[keyIDSize:]))
	}
	return k, nil
}
