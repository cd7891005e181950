package audit

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/filelock"
	"github.com/porfs/porfs/por"
)

// ErrNoTickets means that every audit in a file of tickets has been used.
var ErrNoTickets = errors.New("the tickets have run out; ask the volume's owner for new ones")

// Tickets is an open file of tickets. It is not safe for concurrent use.
type Tickets struct {
	Manifest *Manifest

	file    *os.File
	lock    *filelock.Lock
	marksAt int64
	marks   []byte // for each audit, whether it is used
	tests   []keylessTest
}

// OpenTickets opens and locks a file of tickets. It must be writable, to mark
// those that are used.
func OpenTickets(path string) (*Tickets, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	lock, err := filelock.Try(path)
	if errors.Is(err, filelock.ErrHeld) {
		err = fmt.Errorf("%s: another audit is using it: %w", path, err)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	t := &Tickets{file: file, lock: lock}
	if err := t.load(); err != nil {
		_ = t.Close() // nothing was written
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func (t *Tickets) load() (err error) {
	if t.Manifest, err = readManifest(t.file, ticketMagic, "a file of tickets"); err != nil {
		return err
	}
	terms := t.Manifest.Tickets
	if terms == nil || terms.Validate() != nil {
		return errDamagedFile
	}
	if t.marksAt, err = t.file.Seek(0, io.SeekCurrent); err != nil {
		return err
	}
	t.marks = make([]byte, terms.Audits)
	size := t.marksAt + int64(terms.Audits)
	for _, e := range t.Manifest.Segments {
		test, err := terms.test(e.Info)
		if err != nil {
			return err
		}
		t.tests = append(t.tests, test)
		size += int64(terms.Audits) * int64(test.size())
	}
	if info, err := t.file.Stat(); err != nil || info.Size() != size {
		return errDamagedFile
	}
	_, err = io.ReadFull(t.file, t.marks)
	return err
}

// Close releases the file.
func (t *Tickets) Close() error {
	defer t.lock.Release()
	return t.file.Close()
}

// Left returns how many audits have not been used.
func (t *Tickets) Left() int { return bytes.Count(t.marks, []byte{0}) }

// A TicketResult is what one audit with tickets showed. Without a key there is
// no telling how bad damage is, so no state is worse than Degraded.
type TicketResult struct {
	State      State     `json:"state"`
	Segments   Counts    `json:"segments"`
	Challenges int       `json:"challenges"`
	Weakest    *Test     `json:"weakest,omitempty"`
	Cost       Cost      `json:"cost"`
	Left       int       `json:"audits_left"`
	Problems   []Problem `json:"problems"` // the first 100
	Notes      []string  `json:"notes,omitempty"`
}

// Audit uses up one audit's tickets. prover may be nil; linear challenges then
// cost the download of every record that they involve.
func (t *Tickets) Audit(ctx context.Context, stores *backend.Pool, prover *Prover, progress Progress) (*TicketResult, error) {
	nth := bytes.IndexByte(t.marks, 0)
	if nth < 0 {
		return nil, ErrNoTickets
	}
	var usage backend.Usage
	ctx = backend.WithUsage(ctx, &usage)
	r := redemption{TicketResult: &TicketResult{Problems: []Problem{}, Left: t.Left()}, stores: stores, prover: prover}
	for slot := 0; slot < stores.Len() && prover == nil; slot++ {
		if err := probeStore(ctx, stores.At(slot)); err != nil {
			r.State, r.Segments.Unproven = Unproven, len(t.tests)
			r.Notes = []string{fmt.Sprintf("no ticket was used: %v", err)}
			return r.TicketResult, context.Cause(ctx)
		}
	}

	// The mark is durable before the store sees a challenge.
	if _, err := t.file.WriteAt([]byte{1}, t.marksAt+int64(nth)); err != nil {
		return nil, err
	}
	if err := t.file.Sync(); err != nil {
		return nil, err
	}
	t.marks[nth] = 1
	r.Left, r.outdated = t.Left(), t.Manifest.outdated(ctx, stores)

	offset := t.marksAt + int64(len(t.marks))
	progress.report("testing", 0, len(t.tests))
	for i, test := range t.tests {
		entry := make([]byte, test.size())
		_, err := t.file.ReadAt(entry, offset+int64(nth)*int64(len(entry)))
		entry, sum := entry[:len(entry)-crc32.Size], entry[len(entry)-crc32.Size:]
		if err != nil || crc32.ChecksumIEEE(entry) != binary.BigEndian.Uint32(sum) {
			return nil, fmt.Errorf("%s: %w", t.file.Name(), errDamagedFile)
		}
		offset += int64(len(t.marks)) * int64(test.size())

		state, detail := r.judge(ctx, test, entry, t.Manifest.Tickets.Confidence)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		r.State = max(r.State, state)
		if r.Segments.add(state); state != Healthy && len(r.Problems) < maxProblems {
			r.Problems = append(r.Problems, Problem{Segment: test.ID, Kind: t.Manifest.Segments[i].Kind, State: state, Since: time.Now(), Detail: detail})
		}
		progress.report("testing", i+1, len(t.tests))
	}
	r.Cost.add(costOf(usage.Stats()))
	return r.TicketResult, nil
}

type redemption struct {
	*TicketResult
	stores   *backend.Pool
	prover   *Prover // nil once it has failed
	outdated bool
}

func (r *redemption) judge(ctx context.Context, test keylessTest, entry []byte, confidence float64) (State, string) {
	seed, expected := (*proof.Seed)(entry), entry[len(proof.Seed{}):]
	got, err := r.respond(ctx, test, seed)
	if err != nil {
		return Unproven, err.Error()
	}
	correct, size := 0, test.responseSize()
	for j := range test.Challenges {
		ticket := por.Ticket[por.Element, proof.Challenge]{Response: por.Elements(expected[j*size:][:size])}
		if ticket.Verify(por.Elements(got[j*size:][:size])) {
			correct++
		}
	}
	params := test.scheme.Params()
	r.Challenges += test.Challenges
	// The guarantee is computational because the challenges come from a seed.
	r.Weakest = weaker(r.Weakest, &Test{
		Time: time.Now(), Method: params.Kind.String(), Guarantee: guaranteeNames[guaranteeComputational],
		Challenges: test.Challenges, Correct: correct, Confidence: confidence,
		LowerBound: por.LowerBound(test.Challenges, correct, test.Significance), Threshold: params.Threshold(),
	})
	switch {
	case correct == test.Challenges:
		return Healthy, ""
	case r.outdated && bytes.Count(got, []byte{0}) == len(got):
		return Unproven, errMaybeCollected.Error()
	}
	return Degraded, fmt.Sprintf("%d of %d responses were wrong", test.Challenges-correct, test.Challenges)
}

// respond gets the responses to a segment's challenges, end to end.
func (r *redemption) respond(ctx context.Context, test keylessTest, seed *proof.Seed) (responses []byte, err error) {
	kind := test.scheme.Params().Kind
	if kind == por.LinearV1 {
		return r.ask(ctx, &proof.Query{Challenges: test.Challenges, Seed: seed, Parts: []proof.Part{{Info: test.Info}}})
	}
	var terms []proof.Challenge
	for j := range test.Challenges {
		c, err := test.scheme.Draw(seed.Stream(test.ID, j))
		if err != nil {
			return nil, err
		}
		if kind == por.Multiblock { // each record is a response of its own
			terms = slices.AppendSeq(terms, slices.Chunk(c, 1))
		} else {
			terms = append(terms, c)
		}
	}
	for batch := range slices.Chunk(terms, proof.MaxChallenges) {
		got, err := r.ask(ctx, &proof.Query{Challenges: len(batch), Parts: []proof.Part{{Info: test.Info, Terms: batch}}})
		if err != nil {
			return nil, err
		}
		responses = append(responses, got...)
	}
	return responses, nil
}

func (r *redemption) ask(ctx context.Context, q *proof.Query) ([]byte, error) {
	q.Stores = r.stores.Len()
	if r.prover != nil {
		responses, err := r.prover.responder.Respond(ctx, q)
		if err == nil {
			r.Cost.add(proverCost(len(responses)))
			return slices.Concat(responses...), nil
		}
		r.prover, r.Notes = nil, append(r.Notes, fmt.Sprintf("the audit went direct: %v", err))
	}
	responses, err := proof.Local{Pool: r.stores, Frugal: true}.Respond(ctx, q)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", segment.ErrUnavailable, err)
	}
	return slices.Concat(responses...), nil
}
