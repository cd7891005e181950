//go:build !purego

#include "textflag.h"

// The method is that of kernel_amd64.s.

// CONSTANTS puts 0x87 in both halves of V30, and zero in V31.
#define CONSTANTS \
	MOVD $0x87, R4;  \
	VDUP R4, V30.D2; \
	VEOR V31.B16, V31.B16, V31.B16

// FOLD adds from·x^64 to to, and spoils V28 and V29.
#define FOLD(from, to) \
	VPMULL2 V30.D2, from.D2, V28.Q1;        \
	VEXT    $8, from.B16, V31.B16, V29.B16; \
	VEOR    V28.B16, to.B16, to.B16;        \
	VEOR    V29.B16, to.B16, to.B16

// func dotPMULL(sum *[Size]byte, a, b *byte, n int)
TEXT ·dotPMULL(SB), NOSPLIT, $0-32
	MOVD sum+0(FP), R0
	MOVD a+8(FP), R1
	MOVD b+16(FP), R2
	MOVD n+24(FP), R3
	CONSTANTS
	VEOR V0.B16, V0.B16, V0.B16
	VEOR V1.B16, V1.B16, V1.B16
	VEOR V2.B16, V2.B16, V2.B16

loop:
	VLD1.P  16(R1), [V3.B16]
	VLD1.P  16(R2), [V4.B16]
	VEXT    $8, V4.B16, V4.B16, V5.B16
	VPMULL  V4.D1, V3.D1, V6.Q1
	VPMULL2 V4.D2, V3.D2, V7.Q1
	VPMULL  V5.D1, V3.D1, V8.Q1
	VPMULL2 V5.D2, V3.D2, V9.Q1
	VEOR    V6.B16, V0.B16, V0.B16
	VEOR    V7.B16, V2.B16, V2.B16
	VEOR    V8.B16, V9.B16, V9.B16
	VEOR    V9.B16, V1.B16, V1.B16
	SUBS    $16, R3
	BNE     loop

	FOLD(V2, V1)
	FOLD(V1, V0)
	VST1 [V0.B16], (R0)
	RET

// func addScaledPMULL(dst *byte, c *[Size]byte, src *byte, n int)
TEXT ·addScaledPMULL(SB), NOSPLIT, $0-32
	MOVD dst+0(FP), R0
	MOVD c+8(FP), R1
	MOVD src+16(FP), R2
	MOVD n+24(FP), R3
	CONSTANTS
	VLD1 (R1), [V4.B16]
	VEOR V5.B16, V5.B16, V5.B16
	FOLD(V4, V5)
	VZIP1 V5.D2, V4.D2, V6.D2 // the low halves of c and c'
	VZIP2 V5.D2, V4.D2, V7.D2 // their high halves

loop:
	VLD1.P  16(R2), [V8.B16]
	VLD1    (R0), [V9.B16]
	VPMULL  V6.D1, V8.D1, V0.Q1
	VPMULL2 V6.D2, V8.D2, V2.Q1
	VPMULL  V7.D1, V8.D1, V1.Q1
	VPMULL2 V7.D2, V8.D2, V3.Q1
	VEOR    V2.B16, V0.B16, V0.B16
	VEOR    V3.B16, V1.B16, V1.B16
	VEOR    V9.B16, V0.B16, V0.B16
	FOLD(V1, V0)
	VST1.P  [V0.B16], 16(R0)
	SUBS    $16, R3
	BNE     loop

	RET
