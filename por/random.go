package por

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

// maxRedraws bounds rejection sampling. Each draw succeeds at least one time in
// three, so only a broken source runs out.
const maxRedraws = 256

var errNotRandom = errors.New("the random source repeats itself")

func readRandom(rand io.Reader, b []byte) error {
	if _, err := io.ReadFull(rand, b); err != nil {
		return fmt.Errorf("read the random source: %w", err)
	}
	return nil
}

// redraw returns the first draw that is accepted.
func redraw[T any](draw func() (T, error), accept func(T) bool) (v T, err error) {
	for range maxRedraws {
		if v, err = draw(); err != nil || accept(v) {
			return v, err
		}
	}
	return v, errNotRandom
}

// randomBelow is uniform on [0, n).
func randomBelow(rand io.Reader, n int) (int, error) {
	var b [8]byte
	surplus := -uint64(n) % uint64(n) // 2^64 mod n
	v, err := redraw(func() (uint64, error) {
		err := readRandom(rand, b[:])
		return binary.LittleEndian.Uint64(b[:]), err
	}, func(v uint64) bool { return v >= surplus })
	return int(v % uint64(n)), err
}

// randomSubset returns l of the numbers below n, in order, in time that does
// not grow with n (Floyd's algorithm).
func randomSubset(rand io.Reader, n, l int) ([]int, error) {
	chosen := make(map[int]bool, l)
	for top := n - l; top < n; top++ {
		i, err := randomBelow(rand, top+1)
		if err != nil {
			return nil, err
		}
		if chosen[i] {
			i = top
		}
		chosen[i] = true
	}
	return slices.Sorted(maps.Keys(chosen)), nil
}

// randomUnit is uniform on the elements that are neither zero nor other.
func randomUnit[E comparable](f Field[E], rand io.Reader, other E) (E, error) {
	var zero E
	return redraw(func() (E, error) { return f.Random(rand) }, func(e E) bool { return e != zero && e != other })
}
