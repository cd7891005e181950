package gc

import (
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
)

// A grace period begins with a mark in the local database. For a segment, the
// mark says when it was first found unneeded. For a head, it says when that was
// first found to be the newest: all before it have been unneeded since.
func segmentMark(id segment.ID) string { return meta.Condemned.Key() + "s" + string(id[:]) }
func headMark(n anchor.Number) string  { return meta.Condemned.Key(n[0], n[1]) + "h" }

// markedSegments calls fn for the segments whose grace periods have begun.
func markedSegments(state meta.Reader, fn func(segment.ID) error) error {
	prefix := meta.Condemned.Key() + "s"
	return state.Scan(prefix, meta.Condemned.Key()+"t", func(key string, _ []byte) error {
		if id := []byte(key[len(prefix):]); len(id) == len(segment.ID{}) {
			return fn(segment.ID(id))
		}
		return nil
	})
}

// graceMarks are the marks as one sweep sees them.
type graceMarks struct {
	grace time.Duration
	now   time.Time
	since map[string]time.Time
	asked map[string]bool // the marks that still mean something
}

func loadGraceMarks(db meta.DB, grace time.Duration, now time.Time) (*graceMarks, error) {
	state := db.Snapshot()
	defer state.Close()
	m := &graceMarks{grace, now, map[string]time.Time{}, map[string]bool{}}
	return m, state.Scan(meta.Condemned.Key(), meta.Condemned.Next(), func(key string, value []byte) error {
		d := meta.Decode(value)
		m.since[key] = d.Time()
		_, err := d.Rest()
		return err
	})
}

func (m *graceMarks) has(key string) bool {
	_, ok := m.since[key]
	return ok
}

// expired reports whether a grace period has ended. Without a mark, it begins now.
func (m *graceMarks) expired(key string) bool {
	m.asked[key] = true
	return m.grace == 0 || m.has(key) && m.now.Sub(m.since[key]) >= m.grace
}

// changes returns those that leave exactly the marks that expired was asked about.
func (m *graceMarks) changes() (changes []meta.Change) {
	for key := range m.asked {
		if !m.has(key) {
			changes = append(changes, meta.Change{Key: key, Value: meta.Encoder(nil).Time(m.now)})
		}
	}
	for key := range m.since {
		if !m.asked[key] {
			changes = append(changes, meta.Change{Key: key})
		}
	}
	return changes
}
