package segment

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/porfs/porfs/backend/internal/mem"
	"github.com/porfs/porfs/internal/parallel"
	"github.com/porfs/porfs/por"
)

// When a store fails a whole piece but serves one of salvageProbes single
// records from it, the rest are asked for one by one, salvageWorkers at a time.
const (
	salvageProbes  = 8
	salvageWorkers = 64
)

// A Scan is a whole segment, read from the stores and checked record by
// record. It holds a segment's worth of memory until it is closed.
type Scan struct {
	// States has an entry for each record.
	States []State
	// Err says why some records are Unanswered, and is nil if none is.
	Err error

	v        *Verifier
	buf      records
	sealed   bool         // buf holds the full codeword, encrypted
	supplied map[int]bool // damaged pieces whose records came by another way
}

// Scan reads every piece of a segment. It never uses a cache.
func (c *Client) Scan(ctx context.Context, s Info) (*Scan, error) {
	v, err := c.Verifier(s)
	if err != nil {
		return nil, err
	}
	scan, err := v.newScan(ctx)
	if err != nil {
		return nil, err
	}
	if err := scan.read(ctx, s.N()); err != nil {
		scan.Close()
		return nil, err
	}
	return scan, nil
}

// newScan waits until there is room for another segment in memory.
func (v *Verifier) newScan(ctx context.Context) (*Scan, error) {
	buf, err := acquireBuffer(ctx, v.client.scans, v.info.Layout)
	if err != nil {
		return nil, err
	}
	return &Scan{States: make([]State, v.info.N()), v: v, buf: buf, supplied: map[int]bool{}}, nil
}

// read gives up on the pieces still under way once enough records are usable.
// It fails only if ctx ends.
func (s *Scan) read(ctx context.Context, enough int) error {
	s.fetchPieces(ctx, enough)
	if s.usable() < s.v.info.K() && !s.Lost() {
		s.salvage(ctx)
	}
	if s.usable() < s.v.info.K() && s.v.client.opts.Fallback != nil {
		s.askFallback(ctx)
	}
	if !slices.Contains(s.States, Unanswered) {
		s.Err = nil
	}
	return context.Cause(ctx)
}

func (s *Scan) fetchPieces(ctx context.Context, enough int) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	perPiece := s.v.info.PieceRecords()
	errs := make([]error, s.v.info.Layout.Pieces())
	var usable atomic.Int64
	var wg parallel.Group
	for piece := range errs {
		wg.Go(func() {
			lo, hi := piece*perPiece, (piece+1)*perPiece
			errs[piece] = s.v.fetch(ctx, lo, s.buf.run(lo, hi), s.States[lo:hi])
			if int(usable.Add(int64(count(s.States[lo:hi], State.Usable)))) >= enough {
				cancel()
			}
		})
	}
	wg.Wait()
	s.Err = cmp.Or(errs...)
}

// salvage gets what it can from a store that fails every request touching a
// record it has lost, as a disk with bad sectors does.
func (s *Scan) salvage(ctx context.Context) {
	var pending []int
	for i, state := range s.States {
		if state == Unanswered {
			pending = append(pending, i)
		}
	}
	mathrand.Shuffle(len(pending), func(i, j int) { pending[i], pending[j] = pending[j], pending[i] })
	for size := salvageProbes; len(pending) > 0 && s.usable() < s.v.info.K(); size = 16 * salvageWorkers {
		batch := pending[:min(size, len(pending))]
		pending = pending[len(batch):]
		var answered atomic.Bool
		var g parallel.ErrGroup
		g.SetLimit(salvageWorkers)
		for _, i := range batch {
			g.Go(func() error {
				if s.v.fetch(ctx, i, s.buf.at(i), s.States[i:i+1]) == nil {
					answered.Store(true)
				}
				return nil
			})
		}
		_ = g.Wait() // no worker returns an error
		if !answered.Load() {
			return
		}
	}
}

func (s *Scan) askFallback(ctx context.Context) {
	var missing []int
	for i, state := range s.States {
		if !state.Usable() {
			missing = append(missing, i)
		}
	}
	need := s.v.info.K() - s.usable()
	err := s.v.client.opts.Fallback(ctx, s.v.info, missing, func(i int, record []byte) bool {
		if !s.States[i].Usable() && len(record) == RecordSize && s.supply(i, record) {
			need--
		}
		return need > 0
	})
	s.Err = cmp.Or(err, s.Err)
}

// supply takes a record that came by another way than from its store, if it is usable.
func (s *Scan) supply(index int, record []byte) bool {
	copy(s.buf.at(index), record)
	state := s.v.open(new(nonce), index, s.buf.at(index))
	if !state.Usable() {
		return false
	}
	if s.States[index].Damaged() {
		s.supplied[index/s.v.info.PieceRecords()] = true
	}
	s.States[index] = state
	return true
}

// Borrow takes from a cache the records that the stores lack, so that Repair can
// write them back. States then no longer say what the stores hold.
func (s *Scan) Borrow(cache Cache) {
	perPiece := s.v.info.PieceRecords()
	buf := records(mem.Get(perPiece * RecordSize))
	defer mem.Put(buf)
	for first := 0; first < len(s.States); first += perPiece {
		states := s.States[first : first+perPiece]
		if !slices.ContainsFunc(states, lacking) || !cache.Load(s.v.info.ID, first, buf) {
			continue
		}
		for i, state := range states {
			if !state.Usable() {
				s.supply(first+i, buf.at(i))
			}
		}
	}
}

// Miscoded reports whether the parity fails to match the data, although the
// records pass their checks. Bad memory during a seal leaves that, and decoding
// would then give wrong bytes. It can tell only if all data and some parity is usable.
func (s *Scan) Miscoded() (bool, error) {
	k, n := s.v.info.K(), s.v.info.N()
	if s.v.gcm == nil || s.sealed || slices.ContainsFunc(s.States[:k], lacking) || !slices.ContainsFunc(s.States[k:], State.Usable) {
		return false, nil
	}
	code, err := por.NewCode(k, n)
	if err != nil {
		return false, err
	}
	parity := records(mem.Get((n - k) * RecordSize))
	defer mem.Put(parity)
	if err := code.Encode(append(s.buf.run(0, k).blocks(), parity.blocks()...)); err != nil {
		return false, err
	}
	for i := k; i < n; i++ {
		if s.States[i].Usable() && !bytes.Equal(s.buf.block(i), parity.block(i-k)) {
			return true, nil
		}
	}
	return false, nil
}

func count(states []State, match func(State) bool) (n int) {
	for _, state := range states {
		if match(state) {
			n++
		}
	}
	return n
}

func (s *Scan) usable() int { return count(s.States, State.Usable) }

// Lost reports whether the segment could not be decoded even if every
// unanswered record were sound.
func (s *Scan) Lost() bool {
	return count(s.States, func(st State) bool { return st == Spoilt || st == Missing }) >= s.v.info.Distance()
}

// LostRanges returns the content that cannot be had if the segment is lost.
func (s *Scan) LostRanges() (lost []Range) {
	if !s.Lost() {
		return nil
	}
	for i, off := 0, 0; off < s.v.info.Size; i, off = i+1, off+BlockSize {
		if s.States[i].Usable() {
			continue
		}
		size := min(BlockSize, s.v.info.Size-off)
		if last := len(lost) - 1; last >= 0 && lost[last].Off+lost[last].Len == off {
			lost[last].Len += size
		} else {
			lost = append(lost, Range{off, size})
		}
	}
	return lost
}

// decode finds the one codeword that agrees with the usable records.
func (s *Scan) decode(with func(*por.Code, [][]byte, []bool) error) error {
	info := s.v.info
	switch {
	case s.v.gcm == nil:
		return errAuditOnly
	case s.Lost():
		return fmt.Errorf("segment %v: %w", info.ID, ErrLost)
	case s.usable() < info.K():
		return fmt.Errorf("segment %v: %w: %w", info.ID, ErrUnavailable, s.Err)
	case s.usable() == info.N():
		return nil
	}
	code, err := por.NewCode(info.K(), info.N())
	if err != nil {
		return err
	}
	erased := make([]bool, info.N())
	for i, state := range s.States {
		erased[i] = !state.Usable()
	}
	return with(code, s.buf.run(0, info.N()).blocks(), erased)
}

// Close frees the scan's memory. States and Err stay valid.
func (s *Scan) Close() {
	if s.buf != nil {
		releaseBuffer(s.v.client.scans, s.buf)
		s.buf = nil
	}
}
