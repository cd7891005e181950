//go:build purego || !(amd64 || arm64)

package gf128

const best = portable

func dot(_ kernel, a, b []byte) [Size]byte { return dotPortable(a, b) }

func addScaled(_ kernel, dst []byte, c *[Size]byte, src []byte) { addScaledPortable(dst, c, src) }
