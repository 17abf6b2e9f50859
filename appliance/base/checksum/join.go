package checksum

import "hash/crc32"

// polynomials are the CRCs' generators, bit-reversed.
var polynomials = [Count]uint64{CRC32: crc32.IEEE, CRC32C: crc32.Castagnoli, CRC64NVME: 0x9a6c9329ac4bc9b5}

// Joinable reports whether Join works for the algorithm.
func (a Algorithm) Joinable() bool { return polynomials[a] != 0 }

// Join returns the CRC of two runs of bytes laid end to end, given the CRC of
// each and the length of the second. A nil first sum stands for no bytes.
//
// These CRCs start from and end with the same inversion, so the result is
// first·x^(8·length) + second in the polynomial's field.
func (a Algorithm) Join(first, second []byte, secondLength int64) []byte {
	f := field{polynomial: polynomials[a], one: 1 << (8*a.Size() - 1)}
	sum := number(first)
	for power := f.one >> 8; secondLength > 0; secondLength >>= 1 {
		if secondLength&1 != 0 {
			sum = f.multiply(sum, power)
		}
		power = f.multiply(power, power)
	}
	sum ^= number(second)

	joined := make([]byte, a.Size())
	for i := len(joined) - 1; i >= 0; i-- {
		joined[i], sum = byte(sum), sum>>8
	}
	return joined
}

// field is arithmetic modulo a polynomial, with x⁰ in the highest bit.
type field struct{ polynomial, one uint64 }

func (f field) multiply(a, b uint64) (product uint64) {
	for bit := f.one; bit != 0; bit >>= 1 {
		if a&bit != 0 {
			product ^= b
		}
		b = b>>1 ^ f.polynomial*(b&1)
	}
	return product
}

func number(bigEndian []byte) (n uint64) {
	for _, b := range bigEndian {
		n = n<<8 | uint64(b)
	}
	return n
}
