//go:build !amd64

package md5lanes

func wide() bool { return false }

func blocks(*[4][lanes]uint32, *[lanes]*byte, int) { panic("md5lanes: this processor has no lanes") }
