package handover

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

const (
	// A node spools no more than maxSpoolBytes at once, nor more than a share of what is free where it does so.
	maxSpoolBytes = 4 << 30
	freeShare     = 4

	// pieceBytes is the most that is sealed at once, and tagBytes what sealing adds.
	pieceBytes = 64 << 10
	tagBytes   = 16
	// spoolCopies is how many pieces a request holds in memory while it is spooled.
	spoolCopies = 3
)

func roomIn(dir string) int64 {
	var space unix.Statfs_t
	if unix.Statfs(dir, &space) != nil {
		return 0
	}
	return min(maxSpoolBytes, int64(space.Bavail)*space.Bsize/freeShare)
}

// spool is a body on its way through a temporary file, which has no name. The bytes are sealed under a key
// that is only in memory, so they are neither left on the disk in the clear nor read back damaged.
type spool struct {
	door     *Door
	size     int64
	reserved int64

	file   *os.File // nil until a piece is full
	sealer cipher.AEAD
	pieces int64  // in the file
	tail   []byte // what follows them, which is at most a piece
	sealed []byte
}

func (d *Door) newSpool() *spool { return &spool{door: d} }

// reserve reports whether the handover goes on, and there is room for so many more bytes.
func (s *spool) reserve(bytes int64) bool {
	now, more := s.door.phase.Load(), max(0, s.size+bytes-s.reserved)
	if now == nil {
		return false
	}
	if s.door.spooled.Add(more) > now.room {
		s.door.spooled.Add(-more)
		return false
	}
	s.reserved += more
	return true
}

// Write takes all of b or, if it fails, nothing.
func (s *spool) Write(b []byte) (int, error) {
	pieces, tail := s.pieces, s.tail
	rest := b
	for len(tail)+len(rest) > pieceBytes {
		n := pieceBytes - len(tail)
		if err := s.store(pieces, tail, rest[:n]); err != nil {
			return 0, err
		}
		pieces, tail, rest = pieces+1, tail[:0], rest[n:]
	}
	s.pieces, s.tail, s.size = pieces, append(tail, rest...), s.size+int64(len(b))
	return len(b), nil
}

// store writes one piece, which is given in two parts.
func (s *spool) store(number int64, first, second []byte) error {
	if s.file == nil {
		if err := s.open(); err != nil {
			return err
		}
	}
	plain := append(append(s.sealed[:0], first...), second...)
	_, err := s.file.WriteAt(s.sealer.Seal(plain[:0], s.nonce(number), plain, nil), number*(pieceBytes+tagBytes))
	return err
}

func (s *spool) open() error {
	key := make([]byte, 32)
	rand.Read(key)
	block, err := aes.NewCipher(key)
	if err != nil {
		return err
	}
	if s.sealer, err = cipher.NewGCM(block); err != nil {
		return err
	}
	file, err := os.CreateTemp(s.door.config.Dir, "handover-*")
	if err != nil {
		return err
	}
	if err := os.Remove(file.Name()); err != nil {
		return errors.Join(err, file.Close())
	}
	s.file, s.sealed = file, make([]byte, pieceBytes+tagBytes)
	return nil
}

func (s *spool) nonce(number int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, s.sealer.NonceSize()-8), uint64(number))
}

// reader returns all that has been written. Nothing may be written after it.
func (s *spool) reader() io.Reader {
	return io.MultiReader(&pieceReader{spool: s}, bytes.NewReader(s.tail))
}

type pieceReader struct {
	spool *spool
	next  int64
	left  []byte
}

func (r *pieceReader) Read(b []byte) (int, error) {
	if s := r.spool; len(r.left) == 0 {
		if r.next == s.pieces {
			return 0, io.EOF
		}
		_, err := s.file.ReadAt(s.sealed, r.next*(pieceBytes+tagBytes))
		if err == nil {
			r.left, err = s.sealer.Open(s.sealed[:0], s.nonce(r.next), s.sealed, nil)
		}
		if err != nil {
			return 0, fmt.Errorf("read a body back from the state directory: %w", err)
		}
		r.next++
	}
	n := copy(b, r.left)
	r.left = r.left[n:]
	return n, nil
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed any more
	}
	s.door.spooled.Add(-s.reserved)
	s.file, s.reserved = nil, 0
}
