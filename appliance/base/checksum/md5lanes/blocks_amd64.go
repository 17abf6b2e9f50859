package md5lanes

import "golang.org/x/sys/cpu"

// width returns how many of the lanes this processor has.
func width() int {
	switch {
	case cpu.X86.HasAVX512F:
		return lanes
	case cpu.X86.HasAVX2:
		return lanes / 2
	}
	return 0
}

// blocks runs n bytes from each pointer through its lane of words, as far as the width goes.
// n is a positive multiple of 64.
func blocks(words *[4][lanes]uint32, data *[lanes]*byte, n int) {
	if cpu.X86.HasAVX512F {
		sixteen(words, data, n)
	} else {
		eight(words, data, n)
	}
}

//go:noescape
func sixteen(words *[4][lanes]uint32, data *[lanes]*byte, n int)

//go:noescape
func eight(words *[4][lanes]uint32, data *[lanes]*byte, n int)
