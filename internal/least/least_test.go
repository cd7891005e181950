package least

import (
	"cmp"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestListKeepsWhatSortingAllWould(t *testing.T) {
	byTens := func(a, b int) int { return cmp.Compare(a/10, b/10) }
	rapid.Check(t, func(t *rapid.T) {
		all, l := rapid.SliceOf(rapid.IntRange(0, 99)).Draw(t, "items"), List[int]{N: rapid.IntRange(1, 6).Draw(t, "n"), Compare: byTens}
		for _, item := range all {
			if l.Add(item); len(l.items) > 2*l.N {
				t.Fatalf("it holds %d items", len(l.items))
			}
		}
		slices.SortStableFunc(all, byTens)
		if got, want := l.Sorted(), all[:min(len(all), l.N)]; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
