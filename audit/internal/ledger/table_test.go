package ledger

import (
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/backend/segment"
)

func TestVerdictsAgainstAMap(t *testing.T) {
	ids := rapid.Custom(func(t *rapid.T) segment.ID {
		return segment.ID{rapid.SampledFrom([]byte{0, 1, 255}).Draw(t, "bucket"), 0, rapid.ByteRange(0, 5).Draw(t, "row")}
	})
	rapid.Check(t, func(t *rapid.T) {
		l, model := new(Ledger), map[segment.ID]Verdict{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				id, v := ids.Draw(t, "id"), Verdict{Evidence: Evidence{UnixNano: rapid.Int64().Draw(t, "time"), Correct: rapid.Uint32Range(0, 2).Draw(t, "result")}}
				v.Problem = rapid.SampledFrom([]*Problem{nil, {}, {Since: time.Now()}}).Draw(t, "problem")
				l.verdicts.set(id, v)
				model[id] = v
			},
			"delete": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				l.verdicts.delete(id)
				delete(model, id)
			},
			"prune": func(t *rapid.T) {
				needed := rapid.SliceOfN(ids, 0, 30).Draw(t, "needed")
				var entries []segment.Entry
				for _, id := range needed {
					entries = append(entries, segment.Entry{Info: segment.Info{ID: id}})
				}
				if err := l.Prune(catalog.Of(catalog.Sort(entries))); err != nil {
					t.Fatal(err)
				}
				maps.DeleteFunc(model, func(id segment.ID, v Verdict) bool {
					return !slices.Contains(needed, id) && (v.Problem == nil || v.Problem.Since.IsZero())
				})
			},
			"": func(t *rapid.T) {
				if id := ids.Draw(t, "id"); l.Verdict(id) != model[id] || !maps.Equal(maps.Collect(l.verdicts.all()), model) {
					t.Fatalf("the ledger has %v, want %v", maps.Collect(l.verdicts.all()), model)
				}
			},
		})
	})
}
