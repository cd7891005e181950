package por

import (
	"bytes"
	"crypto/subtle"
	"fmt"
)

// TagKey is the α of the Modified Shacham-Waters scheme over GF(2^128): one
// random element for each element of a block. The caller keeps the pads β, and
// must never use one for two contents. A TagKey is safe for concurrent use.
type TagKey struct {
	alpha []byte
}

// NewTagKey returns the key for blocks as long as alpha, which it copies.
func NewTagKey(alpha []byte) (*TagKey, error) {
	if len(alpha) == 0 || len(alpha)%ElementSize != 0 {
		return nil, fmt.Errorf("make a tag key: α has %d bytes, but must have a positive multiple of %d", len(alpha), ElementSize)
	}
	return &TagKey{alpha: bytes.Clone(alpha)}, nil
}

// Tag returns σ = β + α·m. It panics unless block is as long as α.
//
// As addition is its own inverse, Tag(σ, m) is the pad under which this key
// accepts a stored tag σ: that is how a lost key is replaced.
func (k *TagKey) Tag(pad Element, block []byte) Element {
	return pad.Add(Dot(k.alpha, block))
}

// Verify reports, in constant time, whether tag = pad + α·block. With
// pad = Σ vβ it checks a response (μ, τ). A block of the wrong length fails.
func (k *TagKey) Verify(pad Element, block []byte, tag Element) bool {
	if len(block) != len(k.alpha) {
		return false
	}
	want := k.Tag(pad, block)
	return subtle.ConstantTimeCompare(want[:], tag[:]) == 1
}
