// Package chunked decodes the aws-chunked framing of a request's body: signed chunks, signed chunks
// with a trailer, and unsigned chunks with a trailer.
package chunked

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	maxLineBytes     = 1024
	maxTrailerLines  = 16
	trailerSignature = "x-amz-trailer-signature"
)

// Signatures checks the signatures of a body, in order.
type Signatures interface {
	Chunk(digest []byte, signature string) error
	Trailer(digest []byte, signature string) error
}

// Framing describes a body, from its request's headers.
type Framing struct {
	Length     int64      // of the decoded body; -1 if it isn't declared
	Signatures Signatures // nil if the chunks are unsigned
	Trailer    string     // the name of the one trailing header, in lower case; "" if there is none
}

// Reader gives the decoded bytes. A chunk may be of any size, so its bytes are handed on before its
// signature is checked: they count only once Read has returned io.EOF.
type Reader struct {
	source    *bufio.Reader
	framing   Framing
	digest    hash.Hash
	sum       [sha256.Size]byte
	signature string // of the current chunk
	left      int64  // of the current chunk
	decoded   int64
	trailer   string
	err       error
}

// NewReader decodes source.
func NewReader(source io.Reader, framing Framing) *Reader {
	// The buffer is for lines only: a larger read passes it by.
	r := &Reader{source: bufio.NewReaderSize(source, maxLineBytes), framing: framing}
	if framing.Signatures != nil {
		r.digest = sha256.New()
	}
	return r
}

// Trailer returns the trailing header's value, once Read has returned io.EOF.
func (r *Reader) Trailer() string { return r.trailer }

func (r *Reader) Read(p []byte) (int, error) {
	if r.err == nil && r.left == 0 {
		r.err = r.nextChunk()
	}
	if r.err != nil {
		return 0, r.err
	}
	n, err := r.source.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	if r.digest != nil {
		r.digest.Write(p[:n])
	}
	if err != nil {
		r.err = cutShort(err)
	}
	return n, r.err
}

// nextChunk ends the current chunk and starts the next. After the last it returns io.EOF.
func (r *Reader) nextChunk() error {
	if r.decoded > 0 {
		if line, err := r.line(); err != nil {
			return cutShort(err)
		} else if len(line) > 0 {
			return s3err.IncompleteBody.New("A chunk is longer than its header says.")
		}
		if err := r.checkChunk(); err != nil {
			return err
		}
	}
	line, err := r.line()
	if err != nil {
		return cutShort(err)
	}
	digits, signature, _ := bytes.Cut(line, []byte(";chunk-signature="))
	size, err := strconv.ParseUint(string(digits), 16, 48)
	if err != nil {
		return s3err.IncompleteBody.New("A chunk doesn't start with its size; is the body really aws-chunked?")
	}
	r.signature, r.left = string(signature), int64(size)
	r.decoded += r.left
	if want := r.framing.Length; want >= 0 && (r.decoded > want || size == 0 && r.decoded < want) {
		return s3err.IncompleteBody.New("The chunks don't add up to x-amz-decoded-content-length.")
	}
	if size > 0 {
		return nil
	}
	if err := r.checkChunk(); err != nil {
		return err
	}
	return r.readTrailer()
}

func (r *Reader) checkChunk() error {
	if r.digest == nil {
		return nil
	}
	defer r.digest.Reset()
	return r.framing.Signatures.Chunk(r.digest.Sum(r.sum[:0]), r.signature)
}

// readTrailer reads to the body's end. Clients differ in their blank lines and line ends, so both are free.
func (r *Reader) readTrailer() error {
	signature := ""
	for range maxTrailerLines {
		line, err := r.line()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		name, value, _ := strings.Cut(string(line), ":")
		switch name, value = strings.ToLower(name), strings.TrimSpace(value); {
		case len(line) == 0:
		case name == trailerSignature:
			signature = value
		case name != "" && name == r.framing.Trailer && r.trailer == "":
			r.trailer = value
		default:
			return s3err.MalformedTrailer.New("The body ends in a header that x-amz-trailer didn't announce.")
		}
		if err != nil {
			return r.checkTrailer(signature)
		}
	}
	return s3err.MalformedTrailer.Newf("A trailer may have %d lines at most.", maxTrailerLines)
}

func (r *Reader) checkTrailer(signature string) error {
	if r.framing.Trailer == "" {
		return io.EOF
	}
	if r.trailer == "" {
		return s3err.MalformedTrailer.New("The body lacks the trailing header that x-amz-trailer announced.")
	}
	if r.digest != nil {
		digest := sha256.Sum256([]byte(r.framing.Trailer + ":" + r.trailer + "\n"))
		if err := r.framing.Signatures.Trailer(digest[:], signature); err != nil {
			return err
		}
	}
	return io.EOF
}

func (r *Reader) line() ([]byte, error) {
	line, err := r.source.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, s3err.IncompleteBody.Newf("A line of the aws-chunked framing is over %d bytes.", maxLineBytes)
	}
	return bytes.TrimRight(line, "\r\n"), err
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return s3err.IncompleteBody.New("The body ends before its last chunk.")
	}
	return err
}
