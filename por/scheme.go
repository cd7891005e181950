package por

import (
	"fmt"
	"io"
	"iter"
	"slices"
)

// Blocks gives access to an encoded message. The block it returns is only read,
// and not after the next call.
type Blocks[E any] func(i int) ([]E, error)

// General is the paper's Generalised Scheme, with challenges of type C.
type General[E comparable, C any] interface {
	// Draw returns a uniform challenge. It is as unpredictable as rand is.
	Draw(rand io.Reader) (C, error)
	// All yields each challenge in Γ once.
	All() iter.Seq[C]
	// Respond is the response function ρ.
	Respond(c C, m Blocks[E]) ([]E, error)
}

// Term is one non-zero coordinate of a Challenge.
type Term[E any] struct {
	Index       int
	Coefficient E
}

// Challenge is a vector V, as its terms in increasing order of index.
// In Basic and Multiblock challenges every coefficient is one.
type Challenge[E any] []Term[E]

// maxTerms bounds the memory of a challenge. A longer version 1 challenge can
// be streamed through AddScaled.
const maxTerms = 1 << 24

// Scheme is one of the paper's schemes over a field. It is safe for concurrent use.
type Scheme[E comparable] struct {
	field  Field[E]
	params Params
}

var _ General[Element, Challenge[Element]] = (*Scheme[Element])(nil)

// NewScheme returns the scheme that p describes, setting p.Q from the field.
// A challenge can have up to 2^24 terms.
func NewScheme[E comparable](f Field[E], p Params) (*Scheme[E], error) {
	if p.Q != nil && p.Q.Cmp(f.Order()) != 0 {
		return nil, fmt.Errorf("%v scheme: q is %v, but the field has %v elements", p.Kind, p.Q, f.Order())
	}
	p.Q = f.Order()
	if err := p.Validate(); err != nil {
		return nil, err
	}
	if p.weight() > maxTerms {
		return nil, fmt.Errorf("%v scheme: a challenge would have %d terms, and the limit is %d", p.Kind, p.weight(), maxTerms)
	}
	return &Scheme[E]{field: f, params: p}, nil
}

// Params returns the scheme's parameters, for its distance and threshold.
func (s *Scheme[E]) Params() Params {
	p := s.params
	p.Q = s.field.Order()
	return p
}

// Draw returns a uniform challenge. The same bytes give the same challenge.
func (s *Scheme[E]) Draw(rand io.Reader) (c Challenge[E], err error) {
	if s.params.Kind.dense() {
		c, err = redraw(func() (Challenge[E], error) { return s.drawVector(rand) }, func(c Challenge[E]) bool { return len(c) > 0 })
	} else {
		c, err = s.drawTerms(rand, s.params.N, s.params.weight())
	}
	if err != nil {
		return nil, fmt.Errorf("draw a %v challenge: %w", s.params.Kind, err)
	}
	return c, nil
}

func (s *Scheme[E]) drawVector(rand io.Reader) (c Challenge[E], err error) {
	v := make([]E, s.params.N)
	for i := range v {
		if v[i], err = s.field.Random(rand); err != nil {
			return nil, err
		}
	}
	return sparse(v), nil
}

// drawTerms draws l terms with indices below n.
func (s *Scheme[E]) drawTerms(rand io.Reader, n, l int) (Challenge[E], error) {
	indices, err := randomSubset(rand, n, l)
	if err != nil {
		return nil, err
	}
	c := make(Challenge[E], l)
	for j, i := range indices {
		c[j] = Term[E]{i, s.field.Nth(1)}
		if s.params.Kind.linear() {
			if c[j].Coefficient, err = randomUnit(s.field, rand, s.field.Nth(0)); err != nil {
				return nil, err
			}
		}
	}
	return c, nil
}

func sparse[E comparable](v []E) Challenge[E] {
	var zero E
	c := make(Challenge[E], 0, len(v))
	for i, e := range v {
		if e != zero {
			c = append(c, Term[E]{i, e})
		}
	}
	return c
}

// All yields each of the γ challenges once.
func (s *Scheme[E]) All() iter.Seq[Challenge[E]] {
	return func(yield func(Challenge[E]) bool) {
		v := slices.Repeat([]E{s.field.Nth(1)}, s.params.weight())
		if s.params.Kind.dense() {
			vectors(s.field, v, 0, func() bool {
				c := sparse(v)
				return len(c) == 0 || yield(c)
			})
			return
		}
		for indices := range subsets(s.params.N, len(v)) {
			emit := func() bool {
				c := make(Challenge[E], len(v))
				for j, i := range indices {
					c[j] = Term[E]{i, v[j]}
				}
				return yield(c)
			}
			if s.params.Kind.linear() {
				if !vectors(s.field, v, 1, emit) {
					return
				}
			} else if !emit() {
				return
			}
		}
	}
}

// subsets yields, in one reused slice, each way to pick l numbers below n.
func subsets(n, l int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		set := make([]int, l)
		for j := 0; j >= 0; {
			for i := j + 1; i < l; i++ {
				set[i] = set[i-1] + 1
			}
			if !yield(set) {
				return
			}
			for j = l - 1; j >= 0 && set[j] == n-l+j; {
				j--
			}
			if j >= 0 {
				set[j]++
			}
		}
	}
}

// Respond returns the correct response: the challenged blocks end to end for
// Basic and Multiblock, and otherwise their linear combination. It refuses a
// challenge that is not one of the scheme's before it reads any block.
//
// In the keyed schemes m returns each block with its tag as one more element,
// so that the response is μ followed by τ.
func (s *Scheme[E]) Respond(c Challenge[E], m Blocks[E]) ([]E, error) {
	if err := s.check(c); err != nil {
		return nil, fmt.Errorf("answer a %v challenge: %w", s.params.Kind, err)
	}
	var response []E
	size := 0
	for j, term := range c {
		block, err := m(term.Index)
		if err != nil {
			return nil, fmt.Errorf("answer a %v challenge: block %d: %w", s.params.Kind, term.Index, err)
		}
		if j == 0 {
			size = len(block)
		}
		switch {
		case size == 0 || len(block) != size:
			return nil, fmt.Errorf("answer a %v challenge: block %d has %d elements, but all must have the same positive number", s.params.Kind, term.Index, len(block))
		case !s.params.Kind.linear():
			response = append(response, block...)
			continue
		case j == 0:
			response = make([]E, size)
		}
		s.field.AddScaled(response, term.Coefficient, block)
	}
	return response, nil
}

func (s *Scheme[E]) check(c Challenge[E]) error {
	p := s.params
	if len(c) == 0 || !p.Kind.dense() && len(c) != p.weight() {
		return fmt.Errorf("it has %d terms, not %d", len(c), p.weight())
	}
	zero, one, last := s.field.Nth(0), s.field.Nth(1), -1
	for j, term := range c {
		if term.Index <= last || term.Index >= p.N {
			return fmt.Errorf("term %d has index %d, but indices must increase from 0 to at most %d", j, term.Index, p.N-1)
		}
		if term.Coefficient == zero || !p.Kind.linear() && term.Coefficient != one {
			return fmt.Errorf("term %d has a coefficient that the scheme does not allow", j)
		}
		last = term.Index
	}
	return nil
}
