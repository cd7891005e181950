package ledger

import (
	"encoding/json"
	"errors"

	"github.com/porfs/porfs/backend/segment"
)

// The first byte of an entry in the log, and what follows it.
const (
	entryVerdict   = 'V' // segment id | Evidence, little-endian | Problem in JSON, if any
	entryForget    = 'F' // segment id
	entrySummary   = 'S' // JSON
	entryEvent     = 'E' // JSON
	entryLastEvent = 'L' // JSON; replaces the latest event
)

var errBadEntry = errors.New("malformed entry")

// replay applies an entry of the log, before the ledger is shared.
func (l *Ledger) replay(entry []byte) error {
	if len(entry) == 0 {
		return errBadEntry
	}
	switch kind, body := entry[0], entry[1:]; {
	case kind == entryVerdict && len(body) > len(segment.ID{}):
		v, err := decodeVerdict(body[len(segment.ID{}):])
		if err == nil {
			l.verdicts.set(segment.ID(body), v)
		}
		return err
	case kind == entryForget && len(body) == len(segment.ID{}):
		l.verdicts.delete(segment.ID(body))
		return nil
	case kind == entrySummary:
		l.summary = Summary{}
		return json.Unmarshal(body, &l.summary)
	case kind == entryEvent, kind == entryLastEvent && len(l.events) > 0:
		e, err := decodeEvent(body)
		if err != nil {
			return err
		}
		if kind == entryLastEvent {
			l.events = l.events[:len(l.events)-1]
		}
		l.pushEvent(e)
		return nil
	}
	return errBadEntry
}

// decodeVerdict corrects the guarantee of seeded challenges. They rest on AES,
// but an older log may call them unconditional.
func decodeVerdict(body []byte) (v Verdict, err error) {
	if len(body) < evidenceSize {
		return v, errBadEntry
	}
	if v.Evidence = decodeEvidence(body); int(v.Method) >= len(methodNames) || int(v.Guarantee) >= len(guaranteeNames) {
		return v, errBadEntry
	}
	if v.Method == MethodProverFull {
		v.Guarantee = GuaranteeComputational
	}
	if len(body) > evidenceSize {
		var p *Problem
		err = json.Unmarshal(body[evidenceSize:], &p)
		v.Problem = p
	}
	return v, err
}

// decodeEvent makes the same correction as decodeVerdict.
func decodeEvent(body []byte) (e Event, err error) {
	err = json.Unmarshal(body, &e)
	if e.Weakest != nil && e.Weakest.Method == MethodProverFull.String() {
		e.Weakest.Guarantee = GuaranteeComputational.String()
	}
	return e, err
}

func verdictEntry(id segment.ID, v Verdict) []byte {
	entry := append(make([]byte, 0, 1+len(id)+evidenceSize), entryVerdict)
	entry = v.encode(append(entry, id[:]...))
	if v.Problem != nil {
		return appendJSON(entry, v.Problem)
	}
	return entry
}

func forgetEntry(id segment.ID) []byte { return append([]byte{entryForget}, id[:]...) }

func jsonEntry(kind byte, v any) []byte { return appendJSON([]byte{kind}, v) }

func appendJSON(entry []byte, v any) []byte {
	body, _ := json.Marshal(v) // plain data always encodes
	return append(entry, body...)
}

// put sets a verdict. l.mu is held.
func (l *Ledger) put(id segment.ID, v Verdict) {
	l.verdicts.set(id, v)
	l.write(verdictEntry(id, v))
}

// write adds an entry to the log. l.mu is held.
func (l *Ledger) write(entry []byte) {
	if l.file != nil {
		l.file.Append(entry)
	}
}

// sync writes the summary and makes the log durable.
func (l *Ledger) sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return nil
	}
	summary := jsonEntry(entrySummary, l.summary)
	l.file.Append(summary)
	return l.file.Sync(func(yield func([]byte) bool) {
		more := yield(summary)
		for _, e := range l.events {
			more = more && yield(jsonEntry(entryEvent, e))
		}
		for id, v := range l.verdicts.all() {
			more = more && yield(verdictEntry(id, v))
		}
	})
}
