package meta

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/fs/internal/fixture"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

func TestKeysSortAsTheyCount(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pair := rapid.SliceOfN(rapid.Uint64(), 2, 2)
		a, b := pair.Draw(t, "a"), pair.Draw(t, "b")
		key := Extents.Key(a...)
		if strings.Compare(key, Extents.Key(b...)) != slices.Compare(a, b) || key >= Extents.Next() || Number(key, 1) != a[1] {
			t.Fatalf("key %q", key)
		}
	})
}

func FuzzDecoder(f *testing.F) {
	f.Add([]byte(Encoder(nil).Uint(300).Time(time.Unix(-1, 999_999_999))), uint64(300))
	f.Add([]byte(Encoder(nil).Uint(301).Time(time.Unix(1<<40, 0))), uint64(300))
	f.Add([]byte(Encoder(nil).Uint(1, 1, 1e9)), uint64(1))
	f.Add([]byte{0xff}, uint64(0))
	f.Fuzz(func(t *testing.T, value []byte, limit uint64) {
		d := Decode(value)
		n, when := d.Uint(limit), d.Time()
		if n > limit {
			t.Fatalf("%d passes the limit", n)
		}
		if _, err := d.Rest(); err != nil {
			return
		}
		again := Decode(Encoder(nil).Uint(n).Time(when))
		if again.Uint(limit) != n || !again.Time().Equal(when) {
			t.Fatalf("%d and %v do not read back", n, when)
		}
	})
}
