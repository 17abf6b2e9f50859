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

const maxPlainFields = 32

// plainHead reads the requests that nearly all clients send, into memory that
// it uses again: HTTP/1.1, a head that has arrived whole, each field once, and a
// body of a given length. It declines any other, which net/http then judges, and
// what it takes it reads as net/http does.
type plainHead struct {
	request http.Request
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
	if clear(r.Header); r.Header == nil {
		r.Header = http.Header{}
	}
	r.Host, r.ContentLength = "", 0
	for i := 0; fields != ""; i++ {
		var field string
		field, fields, _ = strings.Cut(fields, "\r\n")
		sent, value, ok := strings.Cut(field, ":")
		if !ok || sent == "" || i == maxPlainFields || !httpguts.ValidHeaderFieldValue(value) {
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
