// MD5 of sixteen streams with AVX-512. Z0 to Z3 hold the words A to D
// of every lane, and Z16 to Z31 the sixteen words of every lane's block.

#include "textflag.h"

#define A Z0
#define B Z1
#define C Z2
#define D Z3
#define W0 Z16
#define W1 Z17
#define W2 Z18
#define W3 Z19
#define W4 Z20
#define W5 Z21
#define W6 Z22
#define W7 Z23
#define W8 Z24
#define W9 Z25
#define W10 Z26
#define W11 Z27
#define W12 Z28
#define W13 Z29
#define W14 Z30
#define W15 Z31

#define LOAD(lane, z) \
	MOVQ (8*lane)(SI), R8; \
	VMOVDQU32 (R8)(DX*1), z

// WORDS transposes the four words in each quarter of four rows.
#define WORDS(a, b, c, d) \
	VPUNPCKLDQ b, a, Z8; \
	VPUNPCKHDQ b, a, Z9; \
	VPUNPCKLDQ d, c, Z10; \
	VPUNPCKHDQ d, c, Z11; \
	VPUNPCKLQDQ Z10, Z8, a; \
	VPUNPCKHQDQ Z10, Z8, b; \
	VPUNPCKLQDQ Z11, Z9, c; \
	VPUNPCKHQDQ Z11, Z9, d

// QUARTERS transposes the four quarters of four rows.
#define QUARTERS(a, b, c, d) \
	VSHUFI32X4 $0x44, b, a, Z8; \
	VSHUFI32X4 $0xee, b, a, Z9; \
	VSHUFI32X4 $0x44, d, c, Z10; \
	VSHUFI32X4 $0xee, d, c, Z11; \
	VSHUFI32X4 $0x88, Z10, Z8, a; \
	VSHUFI32X4 $0xdd, Z10, Z8, b; \
	VSHUFI32X4 $0x88, Z11, Z9, c; \
	VSHUFI32X4 $0xdd, Z11, Z9, d

// The rounds' functions, as truth tables over d, b and c.
#define F $0xb8
#define G $0xca
#define H $0x96
#define I $0x65

#define STEP(function, a, b, c, d, word, sine, shift) \
	MOVL $sine, R8; \
	VPBROADCASTD R8, Z9; \
	VPADDD word, Z9, Z9; \
	VPADDD Z9, a, a; \
	VMOVDQA32 d, Z8; \
	VPTERNLOGD function, c, b, Z8; \
	VPADDD Z8, a, a; \
	VPROLD $shift, a, a; \
	VPADDD b, a, a

// func sixteen(words *[4][16]uint32, data *[16]*byte, n int)
TEXT ·sixteen(SB), NOSPLIT, $0-24
	MOVQ words+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ n+16(FP), CX
	XORQ DX, DX
	VMOVDQU32 0(DI), Z0
	VMOVDQU32 64(DI), Z1
	VMOVDQU32 128(DI), Z2
	VMOVDQU32 192(DI), Z3

block:
	LOAD(0, Z16)
	LOAD(1, Z17)
	LOAD(2, Z18)
	LOAD(3, Z19)
	LOAD(4, Z20)
	LOAD(5, Z21)
	LOAD(6, Z22)
	LOAD(7, Z23)
	LOAD(8, Z24)
	LOAD(9, Z25)
	LOAD(10, Z26)
	LOAD(11, Z27)
	LOAD(12, Z28)
	LOAD(13, Z29)
	LOAD(14, Z30)
	LOAD(15, Z31)
	WORDS(Z16, Z17, Z18, Z19)
	WORDS(Z20, Z21, Z22, Z23)
	WORDS(Z24, Z25, Z26, Z27)
	WORDS(Z28, Z29, Z30, Z31)
	QUARTERS(Z16, Z20, Z24, Z28)
	QUARTERS(Z17, Z21, Z25, Z29)
	QUARTERS(Z18, Z22, Z26, Z30)
	QUARTERS(Z19, Z23, Z27, Z31)
	VMOVDQA32 Z0, Z4
	VMOVDQA32 Z1, Z5
	VMOVDQA32 Z2, Z6
	VMOVDQA32 Z3, Z7

#include "steps.h"

	VPADDD Z4, Z0, Z0
	VPADDD Z5, Z1, Z1
	VPADDD Z6, Z2, Z2
	VPADDD Z7, Z3, Z3
	ADDQ $64, DX
	CMPQ DX, CX
	JB block

	VMOVDQU32 Z0, 0(DI)
	VMOVDQU32 Z1, 64(DI)
	VMOVDQU32 Z2, 128(DI)
	VMOVDQU32 Z3, 192(DI)
	VZEROUPPER
	RET
