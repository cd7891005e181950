//go:build !purego

package gf128

import "github.com/klauspost/cpuid/v2"

const (
	clmul128 kernel = iota + 1 // PCLMULQDQ
	clmul256                   // VPCLMULQDQ with AVX2
)

var best = func() kernel {
	switch has := cpuid.CPU.Supports; {
	case !has(cpuid.CLMUL):
		return portable
	case !has(cpuid.VPCLMULQDQ, cpuid.AVX2):
		return clmul128
	}
	return clmul256
}()

func dot(k kernel, a, b []byte) (sum [Size]byte) {
	done := 0
	switch {
	case k == portable:
		return dotPortable(a, b)
	case k == clmul256 && len(a) >= 32:
		done = len(a) &^ 31
		addDot256(&sum, &a[0], &b[0], done)
	}
	if done < len(a) {
		addDot128(&sum, &a[done], &b[done], len(a)-done)
	}
	return sum
}

func addScaled(k kernel, dst []byte, c *[Size]byte, src []byte) {
	done := 0
	switch {
	case k == portable:
		addScaledPortable(dst, c, src)
		return
	case k == clmul256 && len(dst) >= 32:
		done = len(dst) &^ 31
		addScaled256(&dst[0], c, &src[0], done)
	}
	if done < len(dst) {
		addScaled128(&dst[done], c, &src[done], len(dst)-done)
	}
}

// In each of these, n bytes are a positive multiple of the register's width.

//go:noescape
func addDot128(sum *[Size]byte, a, b *byte, n int)

//go:noescape
func addDot256(sum *[Size]byte, a, b *byte, n int)

//go:noescape
func addScaled128(dst *byte, c *[Size]byte, src *byte, n int)

//go:noescape
func addScaled256(dst *byte, c *[Size]byte, src *byte, n int)
