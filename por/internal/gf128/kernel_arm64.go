//go:build !purego

package gf128

import "github.com/klauspost/cpuid/v2"

const pmull kernel = 1

var best = func() kernel {
	if cpuid.CPU.Supports(cpuid.PMULL) {
		return pmull
	}
	return portable
}()

func dot(k kernel, a, b []byte) (sum [Size]byte) {
	if k == portable || len(a) == 0 {
		return dotPortable(a, b)
	}
	dotPMULL(&sum, &a[0], &b[0], len(a))
	return sum
}

func addScaled(k kernel, dst []byte, c *[Size]byte, src []byte) {
	if k == portable || len(dst) == 0 {
		addScaledPortable(dst, c, src)
		return
	}
	addScaledPMULL(&dst[0], c, &src[0], len(dst))
}

// In both of these, n is a positive multiple of Size.

//go:noescape
func dotPMULL(sum *[Size]byte, a, b *byte, n int)

//go:noescape
func addScaledPMULL(dst *byte, c *[Size]byte, src *byte, n int)
