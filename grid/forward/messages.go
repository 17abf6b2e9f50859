package forward

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const protocolVersion = 1

// purpose says what a connection is for.
type purpose uint64

const (
	forPings purpose = iota
	forS3
	forAdmin
)

// The flags of a request.
const (
	flagClose   = 1 << iota // the client asked that its connection be closed
	flagChunked             // the body came in HTTP's chunks
	flagTLS                 // the TLS state follows
	flagBody                // the rest of the payload is the whole body
	flagDirect              // the node takes direct transfers
)

var errMalformed = fmt.Errorf("%w: a payload is malformed", errProtocol)

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// decoder reads a payload. Its strings are parts of the payload, so they cost nothing.
type decoder struct {
	rest string
	err  error
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint([]byte(d.rest[:min(len(d.rest), binary.MaxVarintLen64)]))
	if size <= 0 {
		d.rest, d.err = "", errMalformed
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) text() (s string) {
	if length := d.number(); length > uint64(len(d.rest)) {
		d.rest, d.err = "", errMalformed
	} else {
		s, d.rest = d.rest[:length], d.rest[length:]
	}
	return s
}

// appendFields appends the number of a header's lines, and each one's name and value just as they are spelled.
func appendFields(b []byte, header http.Header) []byte {
	start, lines := len(b), uint32(0)
	b = append(b, 0, 0, 0, 0)
	for name, values := range header {
		for _, value := range values {
			b, lines = appendString(appendString(b, name), value), lines+1
		}
	}
	// The number is a varint that is padded to four bytes, since it is known only now.
	copy(b[start:], []byte{byte(lines) | 0x80, byte(lines>>7) | 0x80, byte(lines>>14) | 0x80, byte(lines >> 21)})
	return b
}

// fields adds what appendFields wrote to an empty header.
func (d *decoder) fields(header http.Header) {
	lines := d.number()
	if lines > uint64(min(len(d.rest), maxHeadBytes)/2) {
		d.rest, d.err = "", errMalformed
		return
	}
	values := make([]string, lines)
	for i := range values {
		name := d.text()
		if values[i] = d.text(); header[name] == nil {
			header[name] = values[i : i+1 : i+1]
		} else {
			header[name] = append(header[name], values[i])
		}
	}
}

type hello struct {
	version uint64
	purpose purpose
	session uint64
}

func (h hello) append(b []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(b, h.version), uint64(h.purpose)), h.session)
}

func decodeHello(payload string) (hello, error) {
	d := decoder{rest: payload}
	h := hello{version: d.number()}
	if h.version != protocolVersion {
		return h, fmt.Errorf("the node speaks version %d of the protocol for passing on requests, and the head %d", h.version, protocolVersion)
	}
	if h.purpose, h.session = purpose(d.number()), d.number(); h.purpose > forAdmin {
		return h, errMalformed
	}
	return h, d.err
}

// envelope is what travels with a request.
type envelope struct {
	user    string // who the node found an admin's caller to be
	hasBody bool   // the whole body comes along
	direct  bool   // the node takes direct transfers
}

// appendRequest appends all of a request's frame but the body.
func appendRequest(b []byte, r *http.Request, e envelope) []byte {
	var flags uint64
	for bit, set := range [...]bool{r.Close, len(r.TransferEncoding) > 0, r.TLS != nil, e.hasBody, e.direct} {
		if set {
			flags |= 1 << bit
		}
	}
	for _, n := range [...]uint64{flags, uint64(r.ProtoMinor), uint64(r.ContentLength + 1)} {
		b = binary.AppendUvarint(b, n)
	}
	for _, s := range [...]string{r.Method, r.RequestURI, r.Host, r.RemoteAddr, e.user} {
		b = appendString(b, s)
	}
	if r.TLS != nil {
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(r.TLS.Version)), uint64(r.TLS.CipherSuite))
		b = appendString(appendString(b, r.TLS.ServerName), r.TLS.NegotiatedProtocol)
	}
	return appendFields(b, r.Header)
}

// decodeRequest fills in a request that has only an empty header. It keeps the TLS state in secure.
func decodeRequest(payload string, r *http.Request, secure *tls.ConnectionState) (e envelope, body string, err error) {
	d := decoder{rest: payload}
	flags := d.number()
	r.Close, e.hasBody, e.direct = flags&flagClose != 0, flags&flagBody != 0, flags&flagDirect != 0
	if flags&flagChunked != 0 {
		r.TransferEncoding = []string{"chunked"}
	}
	if r.Proto, r.ProtoMajor, r.ProtoMinor = "HTTP/1.1", 1, int(d.number()%10); r.ProtoMinor != 1 {
		r.Proto = "HTTP/1." + strconv.Itoa(r.ProtoMinor)
	}
	r.ContentLength = int64(d.number() - 1)
	r.Method, r.RequestURI, r.Host, r.RemoteAddr, e.user = d.text(), d.text(), d.text(), d.text(), d.text()
	if flags&flagTLS != 0 {
		*secure = tls.ConnectionState{HandshakeComplete: true, Version: uint16(d.number()), CipherSuite: uint16(d.number())}
		secure.ServerName, secure.NegotiatedProtocol, r.TLS = d.text(), d.text(), secure
	}
	d.fields(r.Header)
	if d.err != nil || r.ContentLength < -1 {
		return e, "", errMalformed
	}
	if r.URL, err = url.ParseRequestURI(r.RequestURI); err != nil {
		r.URL = &url.URL{Host: r.RequestURI} // only the target of a CONNECT gets past a server like this
	}
	return e, d.rest, nil
}

func appendAnswer(b []byte, status int, header http.Header) []byte {
	return appendFields(binary.AppendUvarint(b, uint64(status)), header)
}

// decodeAnswer fills in an empty header.
func decodeAnswer(payload string, header http.Header) (status int, _ error) {
	d := decoder{rest: payload}
	number := d.number()
	if d.fields(header); number < http.StatusOK || number > 999 {
		return 0, errMalformed
	}
	return int(number), d.err
}

// appendBodyFailure appends why the client's body couldn't be read, so that the head's handler meets the same error.
func appendBodyFailure(b []byte, err error) []byte {
	failure := s3err.From(err)
	return appendString(appendString(b, string(failure.Code)), failure.Message[:min(len(failure.Message), maxNoteBytes/2)])
}

func decodeBodyFailure(payload string) error {
	d := decoder{rest: payload}
	if code, message := d.text(), d.text(); d.err == nil {
		return s3err.Code(code).New(message)
	}
	return errBodyCut()
}

func errBodyCut() error {
	return s3err.IncompleteBody.New("The body ends before its declared length.")
}
