// Package frame turns plain bytes into stored frames and back. Each frame is
// compressed and encrypted on its own, so that a range costs only its frames.
//
// A frame has no header. It is compressed exactly if its payload is shorter
// than its plain length, which the caller knows.
package frame

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"sync"
)

const (
	// Size is the plain length of every frame but the last of its run.
	Size = 32 << 10
	// TagSize is what encryption adds to a frame.
	TagSize = 16
	// Room is the space that Encode needs in its destination, with a margin for
	// compressors that overshoot before they give up.
	Room = Size + 512

	nonceSize = 12
)

// ErrCorrupt reports a frame that doesn't decrypt or decompress to its length.
var ErrCorrupt = errors.New("frame does not decode")

// Format is how the frames of one run are stored.
type Format struct {
	Compression Compression
	// Cipher is nil for plain frames. The nonce is the frame's index, so its key
	// must never encrypt a second run.
	Cipher cipher.AEAD
}

// Verbatim reports whether a frame of these lengths is stored as its plain bytes.
func (f Format) Verbatim(storedLength, plainLength int) bool {
	return f.Cipher == nil && storedLength == plainLength
}

// Count returns the number of frames that hold n plain bytes.
func Count(n int) int { return (n + Size - 1) / Size }

// Codec holds the compressors' state. It is safe for concurrent use.
type Codec struct {
	zstd    zstdPair
	scratch sync.Pool
}

type scratch struct {
	nonce [nonceSize]byte
	bytes [Size]byte
}

// NewCodec returns a codec that takes memory only for the methods that get used.
func NewCodec() *Codec {
	return &Codec{zstd: newZstdPair(), scratch: sync.Pool{New: func() any { return new(scratch) }}}
}

func (c *Codec) scratchFor(index int) *scratch {
	s, _ := c.scratch.Get().(*scratch)
	binary.BigEndian.PutUint64(s.nonce[nonceSize-8:], uint64(index))
	return s
}

// Encode returns the stored form of the frame at index: either plain itself,
// if it is stored verbatim, or a prefix of dst, which must have Room.
func (c *Codec) Encode(dst, plain []byte, f Format, index int) []byte {
	payload := c.compress(dst, plain, f.Compression)
	if f.Cipher == nil {
		return payload
	}
	s := c.scratchFor(index)
	defer c.scratch.Put(s)
	return f.Cipher.Seal(dst[:0], s.nonce[:], payload, nil)
}

// Decode fills dst, whose length is the frame's plain length. It leaves stored as it is.
func (c *Codec) Decode(dst, stored []byte, f Format, index int) error {
	if f.Cipher == nil {
		return c.decompress(dst, stored, f.Compression)
	}
	if len(stored) > len(dst)+TagSize {
		return ErrCorrupt
	}
	s := c.scratchFor(index)
	defer c.scratch.Put(s)
	compressed := len(stored) < len(dst)+TagSize
	into := dst
	if compressed {
		into = s.bytes[:]
	}
	payload, err := f.Cipher.Open(into[:0], s.nonce[:], stored, nil)
	switch {
	case err != nil:
		return ErrCorrupt
	case compressed:
		return c.decompress(dst, payload, f.Compression)
	}
	return nil
}

// DecodePart fills dst with the frame's plain bytes from skip on.
func (c *Codec) DecodePart(dst, stored []byte, f Format, index, plainLength, skip int) error {
	if f.Verbatim(len(stored), plainLength) {
		copy(dst, stored[skip:])
		return nil
	}
	if len(dst) == plainLength {
		return c.Decode(dst, stored, f, index)
	}
	s := c.scratchFor(index)
	defer c.scratch.Put(s)
	if err := c.Decode(s.bytes[:plainLength], stored, f, index); err != nil {
		return err
	}
	copy(dst, s.bytes[skip:plainLength])
	return nil
}
