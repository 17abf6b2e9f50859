package server

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const (
	maxPlainFields    = 32
	maxPlainNameBytes = 64 // names are remembered for as long as the connection lasts
)

// plainHead reads the requests that nearly all clients send, into memory that
// it uses again: HTTP/1.1, a head that has arrived whole, each field once, and a
// body of a given length. It declines any other, which net/http then judges, and
// what it takes it reads as net/http does.
type plainHead struct {
	blank   http.Request // has only the context
	request http.Request
	header  http.Header
	values  [maxPlainFields]string
	body    sizedBody
	// A client sends the same names in the same order, so each is checked and spelled once.
	names [maxPlainFields]struct{ sent, canonical string }
}

// read returns the next request, which is valid until the one after. If it returns nil, it has consumed nothing.
func (p *plainHead) read(source *bufio.Reader) *http.Request {
	arrived, _ := source.Peek(source.Buffered()) // it reads nothing
	end := bytes.Index(arrived, []byte("\r\n\r\n"))
	if end < 0 {
		return nil
	}
	line, fields, _ := strings.Cut(string(arrived[:end+2]), "\r\n")
	if !p.readLine(line) || !p.readFields(fields) {
		return nil
	}
	_, _ = source.Discard(end + 4) // it has arrived
	p.body = sizedBody{source, p.request.ContentLength}
	p.request.Body = &p.body
	return &p.request
}

func (p *plainHead) readLine(line string) bool {
	// Handlers and http.ServeMux leave their own values in a request, such as its Form.
	p.request = p.blank
	r := &p.request
	method, rest, _ := strings.Cut(line, " ")
	target, protocol, _ := strings.Cut(rest, " ")
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodDelete:
	default:
		return false
	}
	if protocol != "HTTP/1.1" || !strings.HasPrefix(target, "/") {
		return false
	}
	address, err := url.ParseRequestURI(target)
	r.Method, r.RequestURI, r.URL, r.Proto, r.ProtoMajor, r.ProtoMinor = method, target, address, protocol, 1, 1
	return err == nil
}

func (p *plainHead) readFields(fields string) bool {
	r := &p.request
	p.header = emptied(p.header) // a head that was declined has left fields in it
	r.Header = p.header
	for i := 0; fields != ""; i++ {
		var field string
		field, fields, _ = strings.Cut(fields, "\r\n")
		sent, value, ok := strings.Cut(field, ":")
		if !ok || sent == "" || len(sent) > maxPlainNameBytes || i == maxPlainFields || !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
		name := &p.names[i]
		if name.sent != sent {
			if !httpguts.ValidHeaderFieldName(sent) {
				return false
			}
			name.sent = strings.Clone(sent)
			name.canonical = http.CanonicalHeaderKey(name.sent)
		}
		if p.values[i] = strings.Trim(value, " \t"); !p.add(name.canonical, p.values[i:i+1:i+1]) {
			return false
		}
	}
	return r.Host != ""
}

// forget lets go of the latest request.
func (p *plainHead) forget() {
	p.request, p.header = p.blank, emptied(p.header)
	clear(p.values[:])
}

// emptied returns a header without fields. It doesn't reuse a large one, since a map never shrinks.
func emptied(header http.Header) http.Header {
	if header == nil || len(header) > maxPlainFields {
		return http.Header{}
	}
	clear(header)
	return header
}

func (p *plainHead) add(name string, values []string) bool {
	r := &p.request
	switch name {
	case "Host":
		first := r.Host == ""
		r.Host = values[0]
		return first && r.Host != "" && httpguts.ValidHostHeader(r.Host)
	case "Content-Length":
		length, err := strconv.ParseUint(values[0], 10, 63)
		if r.ContentLength = int64(length); err != nil {
			return false
		}
	case "Connection":
		if !strings.EqualFold(values[0], "keep-alive") {
			return false
		}
	case "Transfer-Encoding", "Trailer", "Pragma":
		return false
	}
	before := len(r.Header)
	r.Header[name] = values
	return len(r.Header) > before
}

// sizedBody is a body of a known length. It reports its end along with its last bytes.
type sizedBody struct {
	source *bufio.Reader
	left   int64
}

func (b *sizedBody) Read(p []byte) (int, error) {
	if b.left == 0 {
		return 0, io.EOF
	}
	n, err := b.source.Read(p[:min(int64(len(p)), b.left)])
	if b.left -= int64(n); b.left == 0 {
		return n, io.EOF
	} else if err == io.EOF {
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

func (*sizedBody) Close() error { return nil }
