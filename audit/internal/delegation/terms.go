package delegation

import (
	"fmt"
	"hash/crc32"

	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

const maxAudits = 10_000

// Terms say what a file of tickets is good for. audit.TicketTerms documents the fields.
type Terms struct {
	Scheme     string  `json:"scheme"`
	Audits     int     `json:"audits"`
	Confidence float64 `json:"confidence"`
}

// Validate reports what is wrong with the terms, if anything.
func (t Terms) Validate() error {
	if kind, err := por.ParseKind(t.Scheme); err != nil || kind.Keyed() {
		return fmt.Errorf("tickets need a keyless scheme: basic, multiblock, linear-v1 or linear-v2, not %.40q", t.Scheme)
	}
	if t.Audits < 1 || t.Audits > maxAudits {
		return fmt.Errorf("a file of tickets is for 1 to %d audits, not %d", maxAudits, t.Audits)
	}
	return check.ValidateConfidence(t.Confidence)
}

// A keylessTest is the test of one segment with tickets.
type keylessTest struct {
	segment.Info
	scheme *por.Scheme[por.Element]
	por.Round
}

func (t Terms) test(s segment.Info) (keylessTest, error) {
	kind, err := por.ParseKind(t.Scheme)
	if err != nil {
		return keylessTest{}, err
	}
	keyed, err := proof.Scheme(s)
	if err != nil {
		return keylessTest{}, err
	}
	params := keyed.Params()
	params.Kind = kind
	scheme, err := por.NewScheme(por.GF128(), params)
	if err != nil {
		return keylessTest{}, err
	}
	rounds, err := por.BinomialRounds(params.Threshold(), 1-t.Confidence, 1)
	if err != nil {
		return keylessTest{}, err
	}
	return keylessTest{s, scheme, rounds[0]}, nil
}

func (k keylessTest) responseSize() int {
	return k.scheme.Params().ResponseSize(segment.RecordSize/por.ElementSize) * por.ElementSize
}

// size returns the bytes of the tickets for one audit.
func (k keylessTest) size() int {
	return len(proof.Seed{}) + k.Challenges*k.responseSize() + crc32.Size
}
