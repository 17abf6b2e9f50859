//go:build !amd64

package md5lanes

func width() int { return 0 }

func blocks(*[4][lanes]uint32, *[lanes]*byte, int) { panic("md5lanes: this processor has no lanes") }
