package md5lanes

import "golang.org/x/sys/cpu"

func wide() bool { return cpu.X86.HasAVX512F }

// blocks runs n bytes from each pointer through its lane of words. n is a positive multiple of 64.
//
//go:noescape
func blocks(words *[4][lanes]uint32, data *[lanes]*byte, n int)
