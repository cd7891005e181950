// Package journal is the form in which metadata goes to the store: streams of
// changes in segments, and the heads that say which streams make up a state.
// It does not know what the keys mean.
package journal

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
)

const (
	// MaxEntries is how long the journal can get before a checkpoint replaces it.
	MaxEntries = 1000
	// maxPast is how many earlier lines a head remembers.
	maxPast = 64
)

// A Head is one state of a volume: the checkpoint, then each entry of the
// journal, applied in order.
type Head struct {
	Number anchor.Number `json:"-"`

	Time   time.Time `json:"time"`
	Writer string    `json:"writer"` // the local state that it was made from
	// A line is a series of heads of which each builds on the one before.
	// Past holds the last head of each earlier line that this one builds on.
	Line string     `json:"line"`
	Past []Ancestor `json:"past,omitempty"`

	Placed     uint64   `json:"placed"` // no address from here on is in use
	Checkpoint Stream   `json:"checkpoint"`
	Journal    []Stream `json:"journal,omitempty"`
}

// An Ancestor is a head of an earlier line.
type Ancestor struct {
	Line     string `json:"line"`
	Sequence uint64 `json:"sequence"`
}

// NewLine draws the name of a line.
func NewLine() string { return rand.Text() }

// Parse reads an authenticated head.
func Parse(stored anchor.Head, layout segment.Layout) (Head, error) {
	h := Head{Number: stored.Number}
	err := json.Unmarshal(stored.Body, &h)
	for _, e := range h.Segments(layout) {
		if err == nil {
			err = e.Validate()
		}
	}
	if err != nil {
		return Head{}, fmt.Errorf("parsing head %v: %w", stored.Number, err)
	}
	return h, nil
}

// Marshal is the inverse of Parse.
func (h Head) Marshal() anchor.Head {
	body, _ := json.Marshal(h) // plain data
	return anchor.Head{Number: h.Number, Body: body}
}

// Next returns a successor that holds the same state, on the given line.
func (h Head) Next(number anchor.Number, line, writer string, now time.Time) Head {
	next := h
	next.Number, next.Line, next.Writer, next.Time = number, line, writer, now.UTC()
	next.Journal = slices.Clone(h.Journal)
	if line != h.Line {
		next.Past = append(slices.Clone(h.Past[max(0, len(h.Past)+1-maxPast):]), Ancestor{h.Line, h.Number[1]})
	}
	return next
}

// BuildsOn reports whether h is known to descend from an older head, and
// whether it remembers far enough back to know.
func (h Head) BuildsOn(older Head) (builds, known bool) {
	for _, a := range append(slices.Clone(h.Past), Ancestor{h.Line, h.Number[1]}) {
		if a.Line == older.Line {
			return a.Sequence >= older.Number[1], true
		}
	}
	return false, len(h.Past) < maxPast || h.Past[0].Sequence < older.Number[1]
}

// Streams returns the streams to apply, in order.
func (h Head) Streams() []Stream { return append([]Stream{h.Checkpoint}, h.Journal...) }

// Since returns the streams that turn the state of an older head into h's.
// It fails if only loading all of h will do.
func (h Head) Since(older Head) (streams []Stream, ok bool) {
	if builds, _ := h.BuildsOn(older); !builds || !h.Checkpoint.same(older.Checkpoint) {
		return nil, false
	}
	// An entry is only ever replaced by one that repeats all its keys.
	common := 0
	for common < min(len(h.Journal), len(older.Journal)) && h.Journal[common].same(older.Journal[common]) {
		common++
	}
	return h.Journal[common:], true
}

// SameState reports whether two heads differ in nothing that a reader sees.
func (h Head) SameState(other Head) bool {
	return h.Placed == other.Placed && slices.EqualFunc(h.Streams(), other.Streams(), Stream.same)
}

// Segments returns the segments of the checkpoint and the journal.
func (h Head) Segments(layout segment.Layout) (entries []segment.Entry) {
	for _, s := range h.Streams() {
		entries = append(entries, s.Entries(layout, segment.KindMetadata)...)
	}
	return entries
}
