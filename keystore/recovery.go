package keystore

import (
	"bytes"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// A recovery key is "PORFS-RK1" and eight groups of seven characters, all joined
// by hyphens. The groups spell, in Crockford's base-32 alphabet with the bit
// order of RFC 4648,
//
//	master key (32) | first 3 bytes of Derive("recovery key check", nil)
const (
	recoveryPrefix   = "PORFS-RK"
	recoveryVersion  = "1"
	recoveryAlphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	recoveryCheck    = 3
	recoveryChars    = 56
	recoveryGroup    = 7
)

var recoveryEncoding = base32.NewEncoding(recoveryAlphabet)

// ErrNotRecoveryKey means that a text does not start like a recovery key, and
// so may be a passphrase.
var ErrNotRecoveryKey = errors.New("not a recovery key: those start with " + recoveryPrefix + recoveryVersion)

// RecoveryKey returns the key itself, in a form to write down and type.
func (k MasterKey) RecoveryKey() string {
	text := recoveryEncoding.AppendEncode(nil, slices.Concat(k[:], k.recoverySum()))
	groups := slices.Collect(slices.Chunk(text, recoveryGroup))
	return recoveryPrefix + recoveryVersion + "-" + string(bytes.Join(groups, []byte("-")))
}

func (k MasterKey) recoverySum() []byte {
	return k.Derive("recovery key check", nil)[:recoveryCheck]
}

// ParseRecoveryKey reverses RecoveryKey. It ignores case, spaces and dashes, and
// reads O as 0, and I and L as 1. Its errors quote no part of the key.
func ParseRecoveryKey(s string) (MasterKey, error) {
	text, ok := strings.CutPrefix(foldRecoveryKey(s), foldRecoveryKey(recoveryPrefix))
	if !ok || text == "" || text[0] < '1' || text[0] > '9' {
		return MasterKey{}, ErrNotRecoveryKey
	}
	if text, ok = strings.CutPrefix(text, recoveryVersion); !ok {
		return MasterKey{}, fmt.Errorf("the recovery key does not start with %s%s: it has a typo there, or needs a newer porfs",
			recoveryPrefix, recoveryVersion)
	}
	if i := strings.IndexFunc(text, func(r rune) bool { return !strings.ContainsRune(recoveryAlphabet, r) }); i >= 0 {
		return MasterKey{}, fmt.Errorf("the recovery key has a typo: group %d holds a character that no key has", i/recoveryGroup+1)
	}
	if len(text) != recoveryChars {
		return MasterKey{}, fmt.Errorf("the recovery key has a typo: %d characters follow %s%s, where %d should",
			len(text), recoveryPrefix, recoveryVersion, recoveryChars)
	}
	raw := must(recoveryEncoding.DecodeString(text))
	k := MasterKey(raw)
	if !bytes.Equal(raw[len(k):], k.recoverySum()) {
		return MasterKey{}, errors.New("the recovery key has a typo: its checksum does not match; compare it with your copy")
	}
	return k, nil
}

func foldRecoveryKey(s string) string {
	return strings.Map(func(r rune) rune {
		switch r = unicode.ToUpper(r); {
		case unicode.In(r, unicode.White_Space, unicode.Dash, unicode.Cf):
			return -1
		case r == 'O':
			return '0'
		case r == 'I', r == 'L':
			return '1'
		}
		return r
	}, s)
}
