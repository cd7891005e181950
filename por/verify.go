package por

import (
	"fmt"
	"io"
	"slices"
)

// Ticket is a challenge with its response, worked out while the verifier still
// has the message. Keep it secret, and use it once: a prover that has seen the
// challenge can keep the response and drop the blocks.
type Ticket[E comparable, C any] struct {
	Challenge C
	Response  []E
}

// NewTicket draws a challenge of a keyless scheme and answers it from m.
func NewTicket[E comparable, C any](scheme General[E, C], rand io.Reader, m Blocks[E]) (Ticket[E, C], error) {
	c, err := scheme.Draw(rand)
	if err != nil {
		return Ticket[E, C]{}, err
	}
	response, err := scheme.Respond(c, m)
	if err != nil {
		return Ticket[E, C]{}, err
	}
	return Ticket[E, C]{Challenge: c, Response: response}, nil
}

// Verify reports whether response is the correct one. An empty one never is.
func (t Ticket[E, C]) Verify(response []E) bool {
	return len(response) > 0 && slices.Equal(response, t.Response)
}

// Key is the key (α, B) of the Modified Shacham-Waters scheme, over any field.
// Over GF128 it makes and accepts the same tags as TagKey.
type Key[E comparable] struct {
	Field Field[E]
	// Alpha has one uniform element for each element of a block.
	Alpha []E
	// Pad returns β for block i: uniform, and never used for another content.
	Pad func(i int) (E, error)
}

// Tag returns σ = β + α·m for block i.
func (k *Key[E]) Tag(i int, block []E) (tag E, err error) {
	if len(block) != len(k.Alpha) {
		return tag, fmt.Errorf("tag block %d: it has %d elements, but α has %d", i, len(block), len(k.Alpha))
	}
	pad, err := k.Pad(i)
	if err != nil {
		return tag, fmt.Errorf("tag block %d: get its pad: %w", i, err)
	}
	return k.Field.Add(pad, k.Field.Dot(k.Alpha, block)), nil
}

// Verify reports whether a response, μ followed by τ, is acceptable:
// τ = α·μ + V·B. One of the wrong length is not, nor is any for an empty
// challenge. An error comes from Pad, and says nothing about the prover.
//
// Do not tell the prover the result (Theorem 3.3).
func (k *Key[E]) Verify(c Challenge[E], response []E) (bool, error) {
	s := len(k.Alpha)
	if s == 0 || len(c) == 0 || len(response) != s+1 {
		return false, nil
	}
	want := k.Field.Dot(k.Alpha, response[:s])
	for _, term := range c {
		pad, err := k.Pad(term.Index)
		if err != nil {
			return false, fmt.Errorf("verify a response: get the pad of block %d: %w", term.Index, err)
		}
		want = k.Field.Add(want, k.Field.Mul(term.Coefficient, pad))
	}
	return k.Field.Equal(want, response[s]), nil
}
