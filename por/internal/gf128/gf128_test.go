package gf128

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
)

// shiftAndAdd is the definition of the product, sharing nothing with the kernels.
func shiftAndAdd(sum, a, b []byte) {
	power := [Size]byte(a)
	for bit := range 128 {
		if b[bit/8]>>(bit%8)&1 == 1 {
			for i := range power {
				sum[i] ^= power[i]
			}
		}
		carry := power[Size-1] >> 7 * 0x87
		for i, v := range power {
			power[i], carry = v<<1^carry, v>>7
		}
	}
}

func TestProductVectors(t *testing.T) {
	raw, err := os.ReadFile("../../testdata/vectors.json")
	if err != nil {
		t.Fatal(err)
	}
	var v struct {
		Products []struct{ A, B, Product string } `json:"gf128_product"`
	}
	if err := json.Unmarshal(raw, &v); err != nil || len(v.Products) == 0 {
		t.Fatalf("no vectors, or %v", err)
	}
	// Five copies fill every lane and leave a tail, and their sum is one copy.
	fiveOf := func(s string) []byte {
		e, err := hex.DecodeString(s)
		if err != nil {
			t.Fatal(err)
		}
		return bytes.Repeat(e, 5)
	}
	t.Logf("kernels 0 to %d", best)
	for k := range best + 1 {
		for _, p := range v.Products {
			a, b, want := fiveOf(p.A), fiveOf(p.B), fiveOf(p.Product)
			got := make([]byte, len(b))
			addScaled(k, got, (*[Size]byte)(a), b)
			if sum := dot(k, a, b); sum != [Size]byte(want) || !bytes.Equal(got, want) {
				t.Errorf("kernel %d: %s·%s is %x by dot and %x by addScaled, want %s", k, p.A, p.B, sum, got, p.Product)
			}
		}
	}
}

func TestKernelsMatchTheDefinition(t *testing.T) {
	src := rand.NewChaCha8([32]byte{1})
	rng := rand.New(src)
	for trial := range 400 {
		n := Size * []int{trial / 4 % 20, 257}[trial%40/39]
		// Both vectors sit at any alignment among bytes that must not change.
		buf := make([]byte, 2*n+256)
		_, _ = src.Read(buf)
		if trial%4 == 0 { // dense operands make the most carries
			for i := range buf {
				buf[i] = 0xff ^ buf[i]&byte(trial&4)
			}
		}
		i, j, c := rng.IntN(64), n+128+rng.IntN(64), [Size]byte(buf)
		if trial%7 == 0 {
			j = i
		}
		var wantDot [Size]byte
		want := bytes.Clone(buf)
		for e := 0; e < n; e += Size {
			shiftAndAdd(wantDot[:], buf[i+e:], buf[j+e:])
			shiftAndAdd(want[i+e:], c[:], buf[j+e:])
		}
		for k := range best + 1 {
			got := bytes.Clone(buf)
			if dot(k, got[i:i+n], got[j:j+n]) != wantDot {
				t.Fatalf("kernel %d: wrong dot product of %d bytes", k, n)
			}
			addScaled(k, got[i:i+n], &c, got[j:j+n])
			if !bytes.Equal(got, want) {
				t.Fatalf("kernel %d: wrong scaled sum of %d bytes", k, n)
			}
		}
	}
}

func TestBadLengthsPanic(t *testing.T) {
	buf := make([]byte, 64)
	for i, f := range []func(){
		func() { Dot(buf[:32], buf[:16]) },
		func() { Dot(buf[:17], buf[:17]) },
		func() { AddScaled(buf[:16], new([Size]byte), buf[32:]) },
	} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("call %d did not panic", i)
				}
			}()
			f()
		}()
	}
}

func BenchmarkKernels(b *testing.B) {
	x, y := bytes.Repeat([]byte{0x5a}, 4112), bytes.Repeat([]byte{0xc3}, 4112)
	for k := range best + 1 {
		b.Run(fmt.Sprint("Dot/kernel=", k), func(b *testing.B) {
			b.SetBytes(int64(len(x)))
			for b.Loop() {
				dot(k, x, y)
			}
		})
		b.Run(fmt.Sprint("AddScaled/kernel=", k), func(b *testing.B) {
			b.SetBytes(int64(len(x)))
			for b.Loop() {
				addScaled(k, x, (*[Size]byte)(y), y)
			}
		})
	}
}
