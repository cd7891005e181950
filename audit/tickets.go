package audit

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

// A file of tickets is a Manifest, one byte for each audit that is zero until
// the audit is used, and then, for each segment and within it for each audit,
//
//	seed (32) | the response to each challenge drawn from it | CRC-32 of both (4)
const (
	ticketMagic = "porfstkt"
	maxAudits   = 10_000
)

// TicketTerms say what a file of tickets is good for.
type TicketTerms struct {
	// Scheme is one of the keyless ones: basic, multiblock, linear-v1 or linear-v2.
	Scheme string `json:"scheme"`
	// Audits is how often the whole volume can be audited.
	Audits     int     `json:"audits"`
	Confidence float64 `json:"confidence"`
}

// Validate reports what is wrong with the terms, if anything.
func (t TicketTerms) Validate() error {
	if kind, err := por.ParseKind(t.Scheme); err != nil || kind.Keyed() {
		return fmt.Errorf("tickets need a keyless scheme: basic, multiblock, linear-v1 or linear-v2, not %.40q", t.Scheme)
	}
	if t.Audits < 1 || t.Audits > maxAudits {
		return fmt.Errorf("a file of tickets is for 1 to %d audits, not %d", maxAudits, t.Audits)
	}
	return CheckConfidence(t.Confidence)
}

// A keylessTest is the test of one segment with tickets.
type keylessTest struct {
	segment.Info
	scheme *por.Scheme[por.Element]
	por.Round
}

func (t TicketTerms) test(s segment.Info) (keylessTest, error) {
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

// WriteTickets reads the whole volume once, and writes challenges with their
// responses for an auditor who holds no key. The volume must be sound, and no
// pads damaged. The tickets must be kept from the store.
func (a *Auditor) WriteTickets(ctx context.Context, w io.Writer, terms TicketTerms, progress Progress) (*Manifest, error) {
	if err := terms.Validate(); err != nil {
		return nil, err
	}
	m, err := a.manifest()
	if err != nil {
		return nil, err
	}
	for _, e := range m.Segments {
		// A scan passes over damaged pads, and would copy a spoilt tag into the
		// tickets unseen. A machine that has no pads is known to go by GCM alone.
		if !a.opts.Keys.HasTags(e.ID[:]) {
			continue
		}
		if err := a.checkPads(e.Info); err != nil {
			return nil, fmt.Errorf("making tickets: %w", err)
		}
	}
	m.Tickets = &terms
	if err := m.write(w, ticketMagic); err != nil {
		return nil, err
	}
	if _, err := w.Write(make([]byte, terms.Audits)); err != nil {
		return nil, err
	}
	progress.report("reading", 0, len(m.Segments))
	for i, e := range m.Segments {
		if err := a.writeTickets(ctx, w, terms, e.Info); err != nil {
			return nil, fmt.Errorf("making tickets: %w", err)
		}
		progress.report("reading", i+1, len(m.Segments))
	}
	return m, nil
}

func (a *Auditor) writeTickets(ctx context.Context, w io.Writer, terms TicketTerms, s segment.Info) error {
	test, err := terms.test(s)
	if err != nil {
		return err
	}
	scan, err := a.opts.Segments.Scan(backend.Uncached(ctx), s)
	if err != nil {
		return err
	}
	defer scan.Close()
	records, err := scan.Records()
	if err != nil {
		return err
	}
	blocks := func(i int) ([]por.Element, error) {
		return por.Elements(records[i*segment.RecordSize:][:segment.RecordSize]), nil
	}
	for range terms.Audits {
		var seed proof.Seed
		_, _ = rand.Read(seed[:]) // never fails
		entry := append(make([]byte, 0, test.size()), seed[:]...)
		for j := range test.Challenges {
			ticket, err := por.NewTicket(test.scheme, seed.Stream(s.ID, j), blocks)
			if err != nil {
				return err
			}
			entry = append(entry, por.Bytes(ticket.Response)...)
		}
		if _, err := w.Write(binary.BigEndian.AppendUint32(entry, crc32.ChecksumIEEE(entry))); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}
