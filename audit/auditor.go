package audit

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// The defaults of an audit.
const (
	DefaultEvery      = 7 * 24 * time.Hour
	DefaultConfidence = 0.999
)

// Options say what an Auditor looks after, and how.
type Options struct {
	// Dir is a folder of the auditor's own, for its verdicts and history.
	Dir      string
	Volume   Volume
	Segments *segment.Client
	Keys     *keystore.Keystore
	// Anchor is nil with an audit-only key, which cannot check heads.
	Anchor *anchor.Anchor

	// Every is the time within which each segment is tested, and after which it
	// is overdue. Zero keeps what was last set, at first DefaultEvery.
	Every time.Duration
	// ReadOnly forbids repairs.
	ReadOnly bool
	// Prover, if set, answers the challenges in place of the stores.
	Prover *Prover
	// OnAlert, if set, is told when the volume's state changes, but not of new
	// segments that wait a short while for their first test. Auditing waits for it.
	OnAlert func(Alert)
	Log     zerolog.Logger
}

// An Alert tells of a change of state.
type Alert struct {
	Previous State `json:"previous"`
	*Status
}

// An Auditor tests and repairs one volume. Its methods are safe for concurrent
// use; rounds take turns.
type Auditor struct {
	opts   Options
	pool   *backend.Pool
	ledger *ledger

	turn    chan struct{} // held for a round
	waiting atomic.Int32  // requests that wait for the turn
	wake    chan struct{}
	urgent  atomic.Bool   // some segment should not wait for the scheduled tests to end
	flight  chan struct{} // a semaphore for direct challenges

	restUntil time.Time // belongs to the round that has the turn

	meters    []meterMark // guarded by ledger.mu
	standings sync.Mutex  // keeps an older count of setbacks from following a newer
	alerts    sync.Mutex  // keeps alerts in order
	files     fileCache
}

// Open loads an auditor's verdicts. It makes no request, and starts nothing.
func Open(opts Options) (*Auditor, error) {
	if opts.Every < 0 {
		return nil, fmt.Errorf("segments cannot be tested every %v", opts.Every)
	}
	l, err := openLedger(opts.Dir)
	if err != nil {
		return nil, fmt.Errorf("opening the audit log: %w", err)
	}
	_, canWrite := opts.Keys.Master()
	opts.ReadOnly = opts.ReadOnly || !canWrite
	opts.Every = cmp.Or(opts.Every, l.summary.Every, DefaultEvery)
	pool := opts.Segments.Pool()

	l.summary.Every = opts.Every
	if l.summary.Created.IsZero() {
		l.summary.Created = time.Now()
		if v, ok := opts.Volume.(Witness); ok {
			l.summary.Setbacks = v.Standing().Setbacks // there is no evidence yet for them to void
		}
	}
	if len(l.summary.Stores) != pool.Len() {
		l.summary.Stores = make([]storeRecord, pool.Len())
	}
	a := &Auditor{
		opts: opts, pool: pool, ledger: l,
		turn: make(chan struct{}, 1), wake: make(chan struct{}, 1), flight: make(chan struct{}, maxInFlight),
		meters: make([]meterMark, pool.Len()),
	}
	if a.standing().Moved {
		l.update(func(*summary) { l.discredit() })
	}
	a.stores() // so that no verdict from another place is ever looked at
	return a, nil
}

// Close saves the verdicts. Run and all other calls must have returned, though
// Wake and Suspect stay harmless.
func (a *Auditor) Close() error {
	a.stores()
	if err := a.ledger.close(); err != nil {
		return fmt.Errorf("saving the audit log: %w", err)
	}
	return nil
}

// Wake tells Run that there may be new segments. It does not block.
func (a *Auditor) Wake() {
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

// Suspect notes that a read or an upload met with damage in a segment. The
// segment is not healthy again until it has been read in full and, if need be,
// repaired. Suspect makes no request.
func (a *Auditor) Suspect(s segment.Info) {
	if t := a.ledger.verdict(s.ID).trouble; t != nil && t.Counted {
		return // old news
	}
	before, _ := a.ledger.amend(s.ID, func(_ *evidence, t *trouble) { t.Suspected = time.Now() })
	if before.Suspected.IsZero() {
		a.urgent.Store(true)
		a.Wake()
	}
}

// Log returns the history, oldest first. It keeps the latest 1,000 events.
func (a *Auditor) Log() []Event { return a.ledger.history() }

// catalog returns the volume's segments in order of id.
func catalog(v Volume) (entries []segment.Entry, err error) {
	err = v.Segments(func(e segment.Entry) error {
		entries = append(entries, e)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("reading the catalog of segments: %w", err)
	}
	return entries, nil
}

func compareID(e segment.Entry, id segment.ID) int { return bytes.Compare(e.ID[:], id[:]) }

func find(catalog []segment.Entry, id segment.ID) (int, bool) {
	return slices.BinarySearchFunc(catalog, id, compareID)
}

// sorted puts entries in order of id, without repeats.
func sorted(entries []segment.Entry) []segment.Entry {
	slices.SortFunc(entries, func(a, b segment.Entry) int { return compareID(a, b.ID) })
	return slices.CompactFunc(entries, func(a, b segment.Entry) bool { return a.ID == b.ID })
}

// alert reports a state, unless the latest alert already did.
func (a *Auditor) alert(state State) {
	a.alerts.Lock()
	defer a.alerts.Unlock()
	previous := a.ledger.read().Alerted
	if a.opts.OnAlert == nil || state == previous {
		return
	}
	status, err := a.Status()
	if err != nil {
		a.opts.Log.Error().Err(err).Msg("cannot raise an alert")
		return
	}
	if status.Settled != previous {
		status.State = status.Settled
		status.explain(a.opts.ReadOnly)
		a.opts.OnAlert(Alert{previous, status})
		a.ledger.update(func(s *summary) { s.Alerted = status.State })
	}
}

// save makes the ledger durable. A failure is no reason to stop auditing.
func (a *Auditor) save() {
	if err := a.ledger.sync(); err != nil {
		a.opts.Log.Error().Err(err).Msg("cannot save the audit log")
	}
}
