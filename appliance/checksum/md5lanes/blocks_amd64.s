// MD5 (RFC 1321) of sixteen streams with AVX-512. Z0 to Z3 hold the words A to D
// of every lane, and Z16 to Z31 the sixteen words of every lane's block.

#include "textflag.h"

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

// STEP is a = b + (a + word + sine + function(b, c, d)) <<< shift.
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

// func blocks(words *[4][16]uint32, data *[16]*byte, n int)
TEXT ·blocks(SB), NOSPLIT, $0-24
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

	STEP(F, Z0, Z1, Z2, Z3, Z16, 0xd76aa478, 7)
	STEP(F, Z3, Z0, Z1, Z2, Z17, 0xe8c7b756, 12)
	STEP(F, Z2, Z3, Z0, Z1, Z18, 0x242070db, 17)
	STEP(F, Z1, Z2, Z3, Z0, Z19, 0xc1bdceee, 22)
	STEP(F, Z0, Z1, Z2, Z3, Z20, 0xf57c0faf, 7)
	STEP(F, Z3, Z0, Z1, Z2, Z21, 0x4787c62a, 12)
	STEP(F, Z2, Z3, Z0, Z1, Z22, 0xa8304613, 17)
	STEP(F, Z1, Z2, Z3, Z0, Z23, 0xfd469501, 22)
	STEP(F, Z0, Z1, Z2, Z3, Z24, 0x698098d8, 7)
	STEP(F, Z3, Z0, Z1, Z2, Z25, 0x8b44f7af, 12)
	STEP(F, Z2, Z3, Z0, Z1, Z26, 0xffff5bb1, 17)
	STEP(F, Z1, Z2, Z3, Z0, Z27, 0x895cd7be, 22)
	STEP(F, Z0, Z1, Z2, Z3, Z28, 0x6b901122, 7)
	STEP(F, Z3, Z0, Z1, Z2, Z29, 0xfd987193, 12)
	STEP(F, Z2, Z3, Z0, Z1, Z30, 0xa679438e, 17)
	STEP(F, Z1, Z2, Z3, Z0, Z31, 0x49b40821, 22)

	STEP(G, Z0, Z1, Z2, Z3, Z17, 0xf61e2562, 5)
	STEP(G, Z3, Z0, Z1, Z2, Z22, 0xc040b340, 9)
	STEP(G, Z2, Z3, Z0, Z1, Z27, 0x265e5a51, 14)
	STEP(G, Z1, Z2, Z3, Z0, Z16, 0xe9b6c7aa, 20)
	STEP(G, Z0, Z1, Z2, Z3, Z21, 0xd62f105d, 5)
	STEP(G, Z3, Z0, Z1, Z2, Z26, 0x02441453, 9)
	STEP(G, Z2, Z3, Z0, Z1, Z31, 0xd8a1e681, 14)
	STEP(G, Z1, Z2, Z3, Z0, Z20, 0xe7d3fbc8, 20)
	STEP(G, Z0, Z1, Z2, Z3, Z25, 0x21e1cde6, 5)
	STEP(G, Z3, Z0, Z1, Z2, Z30, 0xc33707d6, 9)
	STEP(G, Z2, Z3, Z0, Z1, Z19, 0xf4d50d87, 14)
	STEP(G, Z1, Z2, Z3, Z0, Z24, 0x455a14ed, 20)
	STEP(G, Z0, Z1, Z2, Z3, Z29, 0xa9e3e905, 5)
	STEP(G, Z3, Z0, Z1, Z2, Z18, 0xfcefa3f8, 9)
	STEP(G, Z2, Z3, Z0, Z1, Z23, 0x676f02d9, 14)
	STEP(G, Z1, Z2, Z3, Z0, Z28, 0x8d2a4c8a, 20)

	STEP(H, Z0, Z1, Z2, Z3, Z21, 0xfffa3942, 4)
	STEP(H, Z3, Z0, Z1, Z2, Z24, 0x8771f681, 11)
	STEP(H, Z2, Z3, Z0, Z1, Z27, 0x6d9d6122, 16)
	STEP(H, Z1, Z2, Z3, Z0, Z30, 0xfde5380c, 23)
	STEP(H, Z0, Z1, Z2, Z3, Z17, 0xa4beea44, 4)
	STEP(H, Z3, Z0, Z1, Z2, Z20, 0x4bdecfa9, 11)
	STEP(H, Z2, Z3, Z0, Z1, Z23, 0xf6bb4b60, 16)
	STEP(H, Z1, Z2, Z3, Z0, Z26, 0xbebfbc70, 23)
	STEP(H, Z0, Z1, Z2, Z3, Z29, 0x289b7ec6, 4)
	STEP(H, Z3, Z0, Z1, Z2, Z16, 0xeaa127fa, 11)
	STEP(H, Z2, Z3, Z0, Z1, Z19, 0xd4ef3085, 16)
	STEP(H, Z1, Z2, Z3, Z0, Z22, 0x04881d05, 23)
	STEP(H, Z0, Z1, Z2, Z3, Z25, 0xd9d4d039, 4)
	STEP(H, Z3, Z0, Z1, Z2, Z28, 0xe6db99e5, 11)
	STEP(H, Z2, Z3, Z0, Z1, Z31, 0x1fa27cf8, 16)
	STEP(H, Z1, Z2, Z3, Z0, Z18, 0xc4ac5665, 23)

	STEP(I, Z0, Z1, Z2, Z3, Z16, 0xf4292244, 6)
	STEP(I, Z3, Z0, Z1, Z2, Z23, 0x432aff97, 10)
	STEP(I, Z2, Z3, Z0, Z1, Z30, 0xab9423a7, 15)
	STEP(I, Z1, Z2, Z3, Z0, Z21, 0xfc93a039, 21)
	STEP(I, Z0, Z1, Z2, Z3, Z28, 0x655b59c3, 6)
	STEP(I, Z3, Z0, Z1, Z2, Z19, 0x8f0ccc92, 10)
	STEP(I, Z2, Z3, Z0, Z1, Z26, 0xffeff47d, 15)
	STEP(I, Z1, Z2, Z3, Z0, Z17, 0x85845dd1, 21)
	STEP(I, Z0, Z1, Z2, Z3, Z24, 0x6fa87e4f, 6)
	STEP(I, Z3, Z0, Z1, Z2, Z31, 0xfe2ce6e0, 10)
	STEP(I, Z2, Z3, Z0, Z1, Z22, 0xa3014314, 15)
	STEP(I, Z1, Z2, Z3, Z0, Z29, 0x4e0811a1, 21)
	STEP(I, Z0, Z1, Z2, Z3, Z20, 0xf7537e82, 6)
	STEP(I, Z3, Z0, Z1, Z2, Z27, 0xbd3af235, 10)
	STEP(I, Z2, Z3, Z0, Z1, Z18, 0x2ad7d2bb, 15)
	STEP(I, Z1, Z2, Z3, Z0, Z25, 0xeb86d391, 21)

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
