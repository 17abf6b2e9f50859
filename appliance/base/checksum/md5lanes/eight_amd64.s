// MD5 of eight streams with AVX2. Y0 to Y3 hold the words A to D of every lane,
// and the stack the sixteen words of every lane's block.

#include "textflag.h"

#define A Y0
#define B Y1
#define C Y2
#define D Y3
#define W0 0(SP)
#define W1 32(SP)
#define W2 64(SP)
#define W3 96(SP)
#define W4 128(SP)
#define W5 160(SP)
#define W6 192(SP)
#define W7 224(SP)
#define W8 256(SP)
#define W9 288(SP)
#define W10 320(SP)
#define W11 352(SP)
#define W12 384(SP)
#define W13 416(SP)
#define W14 448(SP)
#define W15 480(SP)

// LOAD puts four words of a lane, and the same of the fourth lane after it, into the halves of y.
#define LOAD(lane, at, x, y) \
	MOVQ (8*lane)(SI), R8; \
	MOVQ (8*lane+32)(SI), R9; \
	VMOVDQU at(R8)(DX*1), x; \
	VINSERTI128 $1, at(R9)(DX*1), y, y

// WORDS transposes four words of every lane's block.
#define WORDS(at, w0, w1, w2, w3) \
	LOAD(0, at, X8, Y8); \
	LOAD(1, at, X9, Y9); \
	LOAD(2, at, X10, Y10); \
	LOAD(3, at, X11, Y11); \
	VPUNPCKLDQ Y9, Y8, Y12; \
	VPUNPCKHDQ Y9, Y8, Y13; \
	VPUNPCKLDQ Y11, Y10, Y8; \
	VPUNPCKHDQ Y11, Y10, Y9; \
	VPUNPCKLQDQ Y8, Y12, Y10; \
	VPUNPCKHQDQ Y8, Y12, Y11; \
	VPUNPCKLQDQ Y9, Y13, Y12; \
	VPUNPCKHQDQ Y9, Y13, Y13; \
	VMOVDQU Y10, w0; \
	VMOVDQU Y11, w1; \
	VMOVDQU Y12, w2; \
	VMOVDQU Y13, w3

// The rounds' functions leave their result in Y8. They use b last, as it is ready last. Y14 is all ones.
#define F(b, c, d) VPXOR c, d, Y8; VPAND b, Y8, Y8; VPXOR d, Y8, Y8
#define G(b, c, d) VPANDN c, d, Y10; VPAND b, d, Y8; VPOR Y10, Y8, Y8
#define H(b, c, d) VPXOR c, d, Y8; VPXOR b, Y8, Y8
#define I(b, c, d) VPXOR Y14, d, Y8; VPOR b, Y8, Y8; VPXOR c, Y8, Y8

#define STEP(function, a, b, c, d, word, sine, shift) \
	MOVL $sine, R8; \
	VMOVD R8, X9; \
	VPBROADCASTD X9, Y9; \
	VPADDD word, Y9, Y9; \
	VPADDD Y9, a, a; \
	function(b, c, d); \
	VPADDD Y8, a, a; \
	VPSLLD $shift, a, Y8; \
	VPSRLD $(32-shift), a, a; \
	VPOR Y8, a, a; \
	VPADDD b, a, a

// func eight(words *[4][16]uint32, data *[16]*byte, n int)
TEXT ·eight(SB), 0, $512-24
	MOVQ words+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ n+16(FP), CX
	XORQ DX, DX
	VPCMPEQD Y14, Y14, Y14
	VMOVDQU 0(DI), A
	VMOVDQU 64(DI), B
	VMOVDQU 128(DI), C
	VMOVDQU 192(DI), D

block:
	WORDS(0, W0, W1, W2, W3)
	WORDS(16, W4, W5, W6, W7)
	WORDS(32, W8, W9, W10, W11)
	WORDS(48, W12, W13, W14, W15)
	VMOVDQA A, Y4
	VMOVDQA B, Y5
	VMOVDQA C, Y6
	VMOVDQA D, Y7

#include "steps.h"

	VPADDD Y4, A, A
	VPADDD Y5, B, B
	VPADDD Y6, C, C
	VPADDD Y7, D, D
	ADDQ $64, DX
	CMPQ DX, CX
	JB block

	VMOVDQU A, 0(DI)
	VMOVDQU B, 64(DI)
	VMOVDQU C, 128(DI)
	VMOVDQU D, 192(DI)
	VZEROUPPER
	RET
