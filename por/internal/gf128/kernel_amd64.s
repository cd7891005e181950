//go:build !purego

#include "textflag.h"

// A product is kept unreduced as lo + mid·x^64 + hi·x^128, so a dot product
// reduces once, at its end. To reduce is to multiply the top 64 bits by
// x^128 = 0x87 and add them 128 bits lower.
//
// A scaled sum first works out c' = c·x^64. Then c·s = c·s0 + c'·s1 has no hi,
// and takes five multiplications with its reduction.

// POLY puts 0x87 in the low half of X7.
#define POLY \
	MOVQ $0x87, AX; \
	MOVQ AX, X7

// FOLD adds from·x^64 to to, and spoils from and X6.
#define FOLD(from, to) \
	MOVOU     from, X6;      \
	PCLMULQDQ $0x01, X7, X6; \
	PSLLDQ    $8, from;      \
	PXOR      X6, to;        \
	PXOR      from, to

// FINISH adds lo = X0, mid = X1, hi = X2 to the element at DX.
#define FINISH \
	POLY;           \
	FOLD(X2, X1);   \
	FOLD(X1, X0);   \
	MOVOU (DX), X1; \
	PXOR  X1, X0;   \
	MOVOU X0, (DX)

// SCALE loads c from DX into X4, and c' into X5.
#define SCALE \
	POLY;           \
	MOVOU (DX), X4; \
	MOVOU X4, X0;   \
	PXOR  X5, X5;   \
	FOLD(X0, X5)

// HALVE adds the upper lane of y to its lower lane x.
#define HALVE(y, x) \
	VEXTRACTI128 $1, y, X3; \
	VPXOR        X3, x, x

// func addDot128(sum *[Size]byte, a, b *byte, n int)
TEXT ·addDot128(SB), NOSPLIT, $0-32
	MOVQ sum+0(FP), DX
	MOVQ a+8(FP), SI
	MOVQ b+16(FP), DI
	MOVQ n+24(FP), CX
	PXOR X0, X0
	PXOR X1, X1
	PXOR X2, X2

loop:
	MOVOU (SI), X3
	MOVOU (DI), X4
	MOVOU X3, X5
	MOVOU X3, X6
	MOVOU X3, X7
	PCLMULQDQ $0x00, X4, X3
	PCLMULQDQ $0x01, X4, X5
	PCLMULQDQ $0x10, X4, X6
	PCLMULQDQ $0x11, X4, X7
	PXOR X3, X0
	PXOR X5, X1
	PXOR X6, X1
	PXOR X7, X2
	ADDQ $16, SI
	ADDQ $16, DI
	SUBQ $16, CX
	JNZ loop

	FINISH
	RET

// This one is bound by the multiplier, so it makes do
// with three products: mid = (a0 + a1)(b0 + b1) + lo + hi.
//
// func addDot256(sum *[Size]byte, a, b *byte, n int)
TEXT ·addDot256(SB), NOSPLIT, $0-32
	MOVQ sum+0(FP), DX
	MOVQ a+8(FP), SI
	MOVQ b+16(FP), DI
	MOVQ n+24(FP), CX
	VPXOR X0, X0, X0
	VPXOR X1, X1, X1
	VPXOR X2, X2, X2

loop:
	VMOVDQU (SI), Y3
	VMOVDQU (DI), Y4
	PREFETCHT0 1024(DI) // b streams from memory; a prefetch past its end does not fault
	VPUNPCKLQDQ Y4, Y3, Y6
	VPUNPCKHQDQ Y4, Y3, Y7
	VPXOR Y6, Y7, Y7 // a0 + a1, and b0 + b1
	VPCLMULQDQ $0x00, Y4, Y3, Y5
	VPCLMULQDQ $0x11, Y4, Y3, Y8
	VPCLMULQDQ $0x01, Y7, Y7, Y7
	VPXOR Y5, Y0, Y0
	VPXOR Y8, Y2, Y2
	VPXOR Y7, Y1, Y1
	ADDQ $32, SI
	ADDQ $32, DI
	SUBQ $32, CX
	JNZ loop

	VPXOR Y0, Y1, Y1
	VPXOR Y2, Y1, Y1
	HALVE(Y0, X0)
	HALVE(Y1, X1)
	HALVE(Y2, X2)
	VZEROUPPER
	FINISH
	RET

// func addScaled128(dst *byte, c *[Size]byte, src *byte, n int)
TEXT ·addScaled128(SB), NOSPLIT, $0-32
	MOVQ dst+0(FP), DI
	MOVQ c+8(FP), DX
	MOVQ src+16(FP), SI
	MOVQ n+24(FP), CX
	SCALE

loop:
	MOVOU (SI), X0
	MOVOU X0, X1
	MOVOU X0, X2
	MOVOU X0, X3
	PCLMULQDQ $0x00, X4, X0
	PCLMULQDQ $0x10, X4, X1
	PCLMULQDQ $0x01, X5, X2
	PCLMULQDQ $0x11, X5, X3
	PXOR X2, X0
	PXOR X3, X1
	FOLD(X1, X0)
	MOVOU (DI), X1
	PXOR X1, X0
	MOVOU X0, (DI)
	ADDQ $16, SI
	ADDQ $16, DI
	SUBQ $16, CX
	JNZ loop

	RET

// func addScaled256(dst *byte, c *[Size]byte, src *byte, n int)
TEXT ·addScaled256(SB), NOSPLIT, $0-32
	MOVQ dst+0(FP), DI
	MOVQ c+8(FP), DX
	MOVQ src+16(FP), SI
	MOVQ n+24(FP), CX
	SCALE
	VINSERTI128 $1, X4, Y4, Y4
	VINSERTI128 $1, X5, Y5, Y5
	VINSERTI128 $1, X7, Y7, Y7

loop:
	VMOVDQU (SI), Y6
	VPCLMULQDQ $0x00, Y4, Y6, Y0
	VPCLMULQDQ $0x10, Y4, Y6, Y1
	VPCLMULQDQ $0x01, Y5, Y6, Y2
	VPCLMULQDQ $0x11, Y5, Y6, Y3
	VPXOR Y2, Y0, Y0
	VPXOR Y3, Y1, Y1
	VPCLMULQDQ $0x01, Y7, Y1, Y2
	VPSLLDQ $8, Y1, Y1
	VPXOR (DI), Y0, Y0
	VPXOR Y1, Y0, Y0
	VPXOR Y2, Y0, Y0
	VMOVDQU Y0, (DI)
	ADDQ $32, SI
	ADDQ $32, DI
	SUBQ $32, CX
	JNZ loop

	VZEROUPPER
	RET
