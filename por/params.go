package por

import (
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"
)

// Kind names one of the paper's schemes.
type Kind int

// The schemes, by their challenges and responses.
const (
	Basic      Kind = iota + 1 // one index; that block
	Multiblock                 // ℓ indices; those blocks
	LinearV1                   // any vector V but zero; V·M
	LinearV2                   // a vector V of weight ℓ; V·M
	MSWV1                      // as LinearV1; V·M and V·S, checked with a key
	MSWV2                      // as LinearV2; V·M and V·S, checked with a key
)

var kindNames = []string{"basic", "multiblock", "linear-v1", "linear-v2", "msw-v1", "msw-v2"}

// ParseKind is the inverse of Kind.String.
func ParseKind(name string) (Kind, error) {
	i := slices.Index(kindNames, name)
	if i < 0 {
		return 0, fmt.Errorf("there is no scheme %.40q: choose one of %s", name, strings.Join(kindNames, ", "))
	}
	return Basic + Kind(i), nil
}

func (k Kind) String() string {
	if k < Basic || k > MSWV2 {
		return fmt.Sprintf("Kind(%d)", int(k))
	}
	return kindNames[k-Basic]
}

// Keyed reports whether responses are checked with a Key, not a Ticket.
func (k Kind) Keyed() bool { return k == MSWV1 || k == MSWV2 }

func (k Kind) linear() bool { return k != Basic && k != Multiblock }
func (k Kind) dense() bool  { return k == LinearV1 || k == MSWV1 }

// maxBlocks is where a float64 stops holding every integer.
const maxBlocks = min(math.MaxInt-1, 1<<53)

// Params are all that the analysis of a scheme depends on. Unless they pass
// Validate, methods that return a float64 return NaN.
type Params struct {
	Kind Kind
	N    int      // blocks in an encoded message, up to 2^53
	D    int      // distance of the code, n − k + 1 for Reed-Solomon
	L    int      // blocks in a challenge; ignored by Basic and version 1
	Q    *big.Int // order of the field, up to 2^512; nil stands for 2^128
}

// Validate reports what is wrong with p, if anything.
func (p Params) Validate() error {
	switch {
	case p.Kind < Basic || p.Kind > MSWV2:
		return fmt.Errorf("there is no scheme %v", p.Kind)
	case p.N < 1 || p.N > maxBlocks:
		return fmt.Errorf("%v scheme: there are %d blocks, but must be from 1 to %d", p.Kind, p.N, maxBlocks)
	case p.D < 1 || p.D > p.N:
		return fmt.Errorf("%v scheme: the distance is %d, but must be from 1 to the %d blocks", p.Kind, p.D, p.N)
	case p.weight() < 1 || p.weight() > p.N:
		return fmt.Errorf("%v scheme: a challenge has %d blocks, but must have from 1 to all %d", p.Kind, p.L, p.N)
	case p.order().Cmp(big.NewInt(2)) < 0 || p.order().BitLen() > 513:
		return fmt.Errorf("%v scheme: the field must have from 2 to 2^512 elements", p.Kind)
	}
	return nil
}

// weight is the number of terms in a challenge, or the most for version 1.
func (p Params) weight() int {
	switch {
	case p.Kind == Basic:
		return 1
	case p.Kind.dense():
		return p.N
	}
	return p.L
}

func (p Params) order() *big.Int {
	if p.Q == nil {
		return GF128().Order()
	}
	return p.Q
}

func (p Params) q() float64 {
	q, _ := p.order().Float64()
	return q
}

// ResponseSize returns the number of elements in a response, for blocks of s.
func (p Params) ResponseSize(s int) int {
	switch {
	case p.Kind == Multiblock:
		return s * p.L
	case p.Kind.Keyed():
		return s + 1
	}
	return s
}

// Log2Challenges returns log₂ γ, where γ is the number of challenges.
func (p Params) Log2Challenges() float64 {
	if p.Validate() != nil {
		return math.NaN()
	}
	q, n := p.q(), float64(p.N)
	switch {
	case p.Kind.dense():
		return n*math.Log2(q) + math.Log1p(-math.Pow(q, -n))/math.Ln2
	case p.Kind.linear():
		return log2Binomial(p.N, p.L) + float64(p.L)*math.Log2(q-1)
	}
	return log2Binomial(p.N, p.weight())
}

func log2Binomial(n, l int) float64 {
	l = min(l, n-l)
	if l > 1000 { // Stirling's series, arranged so that nothing large cancels
		x, a, b := float64(n), float64(l), float64(n-l)
		return (a*math.Log(x/a) - b*math.Log1p(-a/x) + math.Log(x/(2*math.Pi*a*b))/2 + (1/x-1/a-1/b)/12) / math.Ln2
	}
	var sum float64
	for i := range l {
		sum += math.Log2(float64(n-i) / float64(i+1))
	}
	return sum
}
