package ledger

import (
	"iter"
	"slices"
	"sort"

	"github.com/porfs/porfs/backend/segment"
)

// buckets is how many lists a table has. Ids are random, so those are of about one length.
const buckets = 1 << 14

func bucketOf(id segment.ID) int { return int(id[0])<<6 | int(id[1])>>2 }

// A table holds a verdict for each segment in 32 bytes. It keeps them in order of id, so
// that going through the catalog goes through memory in order too. The zero table is empty.
type table struct {
	rows     [buckets][]row
	next     int // the index after that of the latest search, where the next mostly ends
	problems map[segment.ID]*Problem

	// Tests differ in little but their time, so each kind of result is kept once.
	results []Evidence
	numbers map[Evidence]uint32 // their indexes
	last    uint32              // the index of the latest result
}

type row struct {
	id       segment.ID
	result   uint32
	unixNano int64
}

func (t *table) find(id segment.ID) (rows *[]row, index int, found bool) {
	rows = &t.rows[bucketOf(id)]
	list, index := *rows, t.next
	switch last := len(list) - 1; {
	case index <= last && list[index].id == id:
	case last >= 0 && list[0].id == id:
		index = 0
	case last < 0 || list[last].id.Compare(id) < 0: // as in a log that has just been rewritten
		index = last + 1
	default:
		index = sort.Search(last, func(i int) bool { return list[i].id.Compare(id) >= 0 })
	}
	t.next = index + 1
	return rows, index, index < len(list) && list[index].id == id
}

func (t *table) verdict(r *row) Verdict {
	v := Verdict{t.results[r.result], t.problems[r.id]}
	v.UnixNano = r.unixNano
	return v
}

func (t *table) get(id segment.ID) Verdict {
	if rows, i, found := t.find(id); found {
		return t.verdict(&(*rows)[i])
	}
	return Verdict{}
}

func (t *table) set(id segment.ID, v Verdict) {
	if t.problems == nil {
		t.problems, t.numbers = map[segment.ID]*Problem{}, map[Evidence]uint32{}
	}
	if v.Problem != nil {
		t.problems[id] = v.Problem
	} else {
		delete(t.problems, id)
	}
	r := row{id, t.number(v.Evidence), v.UnixNano}
	if rows, i, found := t.find(id); found {
		(*rows)[i] = r
	} else {
		*rows = slices.Insert(*rows, i, r)
	}
}

func (t *table) number(e Evidence) uint32 {
	if e.UnixNano = 0; len(t.results) > 0 && t.results[t.last] == e {
		return t.last
	}
	var known bool
	if t.last, known = t.numbers[e]; !known {
		t.last = uint32(len(t.results))
		t.results, t.numbers[e] = append(t.results, e), t.last
	}
	return t.last
}

func (t *table) delete(id segment.ID) {
	if rows, i, found := t.find(id); found {
		*rows = slices.Delete(*rows, i, i+1)
		delete(t.problems, id)
	}
}

// deleteFunc deletes the verdicts that gone reports.
func (t *table) deleteFunc(gone func(segment.ID, *Problem) bool) {
	for b := range buckets {
		t.deleteIn(b, gone)
	}
}

// deleteIn is deleteFunc for one bucket, in order of id.
func (t *table) deleteIn(bucket int, gone func(segment.ID, *Problem) bool) {
	t.rows[bucket] = slices.DeleteFunc(t.rows[bucket], func(r row) bool {
		if !gone(r.id, t.problems[r.id]) {
			return false
		}
		delete(t.problems, r.id)
		return true
	})
}

// all yields the verdicts in order of id. They may be changed meanwhile, but none added or deleted.
func (t *table) all() iter.Seq2[segment.ID, Verdict] {
	return func(yield func(segment.ID, Verdict) bool) {
		for _, rows := range &t.rows {
			for i := range rows {
				if !yield(rows[i].id, t.verdict(&rows[i])) {
					return
				}
			}
		}
	}
}
