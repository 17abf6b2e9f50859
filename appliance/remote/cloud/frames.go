package cloud

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"sync"
)

// A copy is its plain bytes in frames, each sealed by itself, so that any range
// is read and verified alone, and the other server learns only the size.
const (
	frameSize   = 64 << 10
	tagSize     = 16
	storedFrame = frameSize + tagSize
)

type frames struct {
	aead cipher.AEAD
	size int64 // plain
}

func newFrames(secret [32]byte, size int64) frames {
	block, _ := aes.NewCipher(secret[:]) // the length is right
	aead, _ := cipher.NewGCM(block)      // so is the block's
	return frames{aead, size}
}

func (f frames) storedSize() int64 { return f.size + (f.size+frameSize-1)/frameSize*tagSize }

func (f frames) plainLength(index int64) int { return int(min(frameSize, f.size-index*frameSize)) }

// nonce is the frame's index: a secret seals one copy, whose bytes never change.
func nonce(index int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(index))
}

// open decrypts a frame in place. It fails if the frame is not what was sealed.
func (f frames) open(index int64, stored []byte) ([]byte, error) {
	return f.aead.Open(stored[:0], nonce(index), stored, nil)
}

// sealer reads plain bytes as a copy's.
type sealer struct {
	frames
	plain io.ReaderAt

	mu    sync.Mutex
	index int64
	frame []byte // the last one sealed; empty if there is none
}

func (s *sealer) ReadAt(dst []byte, offset int64) (n int, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n < len(dst) {
		at := offset + int64(n)
		if at >= s.storedSize() {
			return n, io.EOF
		}
		if err := s.seal(at / storedFrame); err != nil {
			return n, err
		}
		n += copy(dst[n:], s.frame[at%storedFrame:])
	}
	return n, nil
}

func (s *sealer) seal(index int64) error {
	if len(s.frame) > 0 && index == s.index {
		return nil
	}
	if s.frame == nil {
		s.frame = make([]byte, 0, storedFrame)
	}
	plain := s.frame[:s.plainLength(index)]
	s.frame = plain[:0]
	if n, err := s.plain.ReadAt(plain, index*frameSize); n < len(plain) {
		return cmp.Or(err, io.ErrUnexpectedEOF)
	}
	s.index, s.frame = index, s.aead.Seal(plain[:0], nonce(index), plain, nil)
	return nil
}
