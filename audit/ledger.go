package audit

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/audit/internal/logfile"
	"github.com/porfs/porfs/backend/segment"
)

// maxEvents bounds the history.
const maxEvents = 1000

// The first byte of an entry in the log, and what follows it.
const (
	entryVerdict   = 'V' // segment id | evidence, little-endian | trouble in JSON, if any
	entryForget    = 'F' // segment id
	entrySummary   = 'S' // JSON
	entryEvent     = 'E' // JSON
	entryLastEvent = 'L' // JSON; replaces the latest event
)

// A ledger is all that the auditor remembers: in memory, with a log behind it.
type ledger struct {
	mu       sync.Mutex
	file     *logfile.File // nil once closed
	verdicts map[segment.ID]verdict
	summary  summary
	events   []Event
	// revision rises whenever some trouble changes.
	revision int
	// doubts rises whenever the latest listing stops counting.
	doubts int
}

// summary is what concerns no single segment.
type summary struct {
	Created  time.Time     `json:"created"`
	Every    time.Duration `json:"every"`
	Listed   time.Time     `json:"listed"`             // when every store that answered was last listed
	Doubted  bool          `json:"doubted,omitempty"`  // a store may have changed since, and must be listed
	Setbacks int           `json:"setbacks,omitempty"` // the volume's, when it was last asked
	// Unplaced are the files and snapshots whose data is in no segment, as of the latest listing.
	Unplaced unplaced      `json:"unplaced,omitzero"`
	Scrub    scrubRecord   `json:"scrub,omitzero"`
	Alerted  State         `json:"alerted"` // what the latest alert said
	Spent    Cost          `json:"spent"`
	Stores   []storeRecord `json:"stores"`
}

type unplaced struct {
	Files     []string `json:"files,omitempty"`
	Snapshots []string `json:"snapshots,omitempty"`
}

func openLedger(dir string) (*ledger, error) {
	l := &ledger{verdicts: map[segment.ID]verdict{}}
	file, intact, err := logfile.Open(dir, l.replay)
	if err != nil {
		return nil, err
	}
	l.file = file
	if !intact {
		// What could not be read may have told of damage, so no pass stands.
		for id, v := range l.verdicts {
			if v.trouble == nil {
				delete(l.verdicts, id)
			}
		}
		l.summary.Listed = time.Time{}
	}
	return l, nil
}

var errBadEntry = errors.New("malformed entry")

func (l *ledger) replay(entry []byte) error {
	if len(entry) == 0 {
		return errBadEntry
	}
	switch kind, body := entry[0], entry[1:]; {
	case kind == entryVerdict && len(body) > len(segment.ID{}):
		return l.replayVerdict(segment.ID(body), body[len(segment.ID{}):])
	case kind == entryForget && len(body) == len(segment.ID{}):
		delete(l.verdicts, segment.ID(body))
		return nil
	case kind == entrySummary:
		l.summary = summary{}
		return json.Unmarshal(body, &l.summary)
	case kind == entryEvent, kind == entryLastEvent && len(l.events) > 0:
		var e Event
		if err := json.Unmarshal(body, &e); err != nil {
			return err
		}
		if kind == entryLastEvent {
			l.events = l.events[:len(l.events)-1]
		}
		e.Weakest.relabel()
		l.push(e)
		return nil
	}
	return errBadEntry
}

func (l *ledger) replayVerdict(id segment.ID, body []byte) error {
	var v verdict
	n, err := binary.Decode(body, binary.LittleEndian, &v.evidence)
	if err != nil || int(v.Method) >= len(methodNames) || int(v.Guarantee) >= len(guaranteeNames) {
		return errBadEntry
	}
	v.relabel()
	if n < len(body) {
		if err := json.Unmarshal(body[n:], &v.trouble); err != nil {
			return err
		}
	}
	l.verdicts[id] = v
	return nil
}

func (l *ledger) push(e Event) {
	l.events = append(l.events[max(0, len(l.events)+1-maxEvents):], e)
}

func verdictEntry(id segment.ID, v verdict) []byte {
	entry, _ := binary.Append(append([]byte{entryVerdict}, id[:]...), binary.LittleEndian, v.evidence) // of fixed size
	if v.trouble != nil {
		return appendJSON(entry, v.trouble)
	}
	return entry
}

func appendJSON(entry []byte, v any) []byte {
	body, _ := json.Marshal(v) // plain data
	return append(entry, body...)
}

// write adds an entry to the log. l.mu is held.
func (l *ledger) write(entry []byte) {
	if l.file != nil {
		l.file.Append(entry)
	}
}

func (l *ledger) verdict(id segment.ID) verdict {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.verdicts[id]
}

// pass records a test that a segment passed. It leaves a suspicion that arose
// after the test began.
func (l *ledger) pass(id segment.ID, e evidence, began time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := verdict{evidence: e}
	if t := l.verdicts[id].trouble; t != nil {
		l.revision++
		if t.Suspected.After(began) {
			v.trouble = &trouble{Since: t.Suspected, Suspected: t.Suspected}
		}
	}
	l.verdicts[id] = v
	l.write(verdictEntry(id, v))
}

// amend records trouble with a segment. change gets a copy of what is known.
func (l *ledger) amend(id segment.ID, change func(*evidence, *trouble)) (before, after trouble) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.verdicts[id]
	before = trouble{Since: time.Now()}
	if v.trouble != nil {
		before = *v.trouble
	}
	next := before
	change(&v.evidence, &next)
	v.trouble = &next
	l.verdicts[id] = v
	l.revision++
	l.write(verdictEntry(id, v))
	return before, next
}

// prune forgets the segments that are no longer in the catalog. An upload can
// raise a suspicion before its segment is, so recent trouble stays.
func (l *ledger) prune(catalog []segment.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, v := range l.verdicts {
		if _, ok := find(catalog, id); !ok && (v.trouble == nil || time.Since(v.trouble.Since) > 24*time.Hour) {
			delete(l.verdicts, id)
			l.write(append([]byte{entryForget}, id[:]...))
		}
	}
}

// doubt has the stores listed again before the volume counts as healthy. l.mu is held.
func (l *ledger) doubt() {
	l.summary.Listed, l.summary.Doubted = time.Time{}, true
	l.doubts++
}

// discredit drops the verdicts, which were gathered at another place. Damage
// that was seen there may have come along, and is still owed a full read. l.mu is held.
func (l *ledger) discredit() {
	l.doubt()
	l.revision++
	for id, v := range l.verdicts {
		if v.trouble == nil {
			delete(l.verdicts, id)
			l.write(append([]byte{entryForget}, id[:]...))
			continue
		}
		l.verdicts[id] = verdict{trouble: &trouble{Since: v.trouble.Since, Suspected: time.Now()}}
		l.write(verdictEntry(id, l.verdicts[id]))
	}
}

// read returns a copy of the summary.
func (l *ledger) read() summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.summary
	s.Stores = slices.Clone(s.Stores)
	return s
}

// update changes the summary, in memory. The next sync writes it.
func (l *ledger) update(change func(*summary)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.summary)
}

// log adds a round to the history.
func (l *ledger) log(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.summary.Spent.add(e.Cost)
	if last := len(l.events) - 1; last >= 0 && l.events[last].absorb(e, max(l.summary.Every/100, time.Minute)) {
		l.write(appendJSON([]byte{entryLastEvent}, l.events[last]))
		return
	}
	l.push(e)
	l.write(appendJSON([]byte{entryEvent}, e))
}

func (l *ledger) history() []Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.events)
}

func (l *ledger) sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return nil
	}
	summary := appendJSON([]byte{entrySummary}, l.summary)
	l.file.Append(summary)
	return l.file.Sync(func(yield func([]byte) bool) {
		more := yield(summary)
		for _, e := range l.events {
			more = more && yield(appendJSON([]byte{entryEvent}, e))
		}
		for id, v := range l.verdicts {
			more = more && yield(verdictEntry(id, v))
		}
	})
}

func (l *ledger) close() error {
	err := l.sync()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		err, l.file = cmp.Or(err, l.file.Close()), nil
	}
	return err
}
