package por

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"math/big"
	"os"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// vectorsOf returns one section of the file, which was worked out in exact
// arithmetic and by enumeration.
func vectorsOf[T any](t *testing.T, section string, rows int) []T {
	t.Helper()
	var file map[string]json.RawMessage
	var out []T
	if err := json.Unmarshal(must(os.ReadFile("testdata/vectors.json")), &file); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(file[section], &out); err != nil || len(out) != rows {
		t.Fatalf("section %s has %d rows, want %d: %v", section, len(out), rows, err)
	}
	return out
}

func near(got, want, tolerance float64) bool {
	return math.Abs(got-want) <= tolerance*math.Abs(want)
}

func TestVectorsMaxBlocks(t *testing.T) {
	for _, v := range vectorsOf[struct {
		L, D, Exact, Estimate int
		Succ                  float64
	}](t, "max_n", 80) {
		if exact, estimate, err := MaxBlocks(v.L, v.D, v.Succ); err != nil || exact != v.Exact || estimate != v.Estimate {
			t.Errorf("%+v: got %d, %d, %v", v, exact, estimate, err)
		}
	}
}

func TestVectorsPValues(t *testing.T) {
	type row struct {
		Gamma, Good, T, G int
		Threshold         float64
		P                 float64 `json:"p_value"`
	}
	for _, v := range vectorsOf[row](t, "binomial_test", 32) {
		if p := BinomialP(v.Threshold, v.T, v.G); !near(p, v.P, 1e-11) {
			t.Errorf("%+v: got %v", v, p)
		}
	}
	for _, v := range vectorsOf[row](t, "hypergeometric_test", 6) {
		if p := HypergeometricP(v.Gamma, v.Good, v.T, v.G); !near(p, v.P, 1e-13) {
			t.Errorf("%+v: got %v", v, p)
		}
	}
}

func TestVectorsLowerBound(t *testing.T) {
	for _, v := range vectorsOf[struct {
		T, G         int
		Alpha, Bound float64
	}](t, "lower_bound", 6) {
		if bound := LowerBound(v.T, v.G, v.Alpha); !near(bound, v.Bound, 1e-9) {
			t.Errorf("%+v: got %v", v, bound)
		}
	}
}

func TestVectorsResponseCodes(t *testing.T) {
	type code struct{ Gamma, Distance int64 }
	for _, v := range vectorsOf[struct {
		Q          int64
		N, D, L    int
		Multiblock code
		V1         code `json:"linear_v1"`
		V2         code `json:"linear_v2"`
	}](t, "response_code", 7) {
		for kind, want := range map[Kind]code{Multiblock: v.Multiblock, LinearV1: v.V1, MSWV1: v.V1, LinearV2: v.V2, MSWV2: v.V2} {
			gamma, distance, err := Params{Kind: kind, N: v.N, D: v.D, L: v.L, Q: big.NewInt(v.Q)}.Exact()
			if err != nil || (code{gamma.Int64(), distance.Int64()}) != want {
				t.Errorf("%v, %+v: got %v, %v, %v", kind, v, gamma, distance, err)
			}
		}
	}
}

func TestVectorsField(t *testing.T) {
	element := func(s string) Element { return Element(must(hex.DecodeString(s))) }
	for _, v := range vectorsOf[struct{ A, B, Product string }](t, "gf128_product", 8) {
		a, b, product := element(v.A), element(v.B), element(v.Product)
		if a.Mul(b) != product || product.Mul(b.Inv()) != a {
			t.Errorf("%+v: got %x, and back %x", v, a.Mul(b), product.Mul(b.Inv()))
		}
	}
}
