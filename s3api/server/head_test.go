package server

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
)

const usualHead = "PUT /b/k?x=1 HTTP/1.1\r\nHost: h:80\r\nx-amz-date: \t1 2 \r\nConnection: Keep-Alive\r\nContent-Length: 3\r\n\r\nabcGET"

func unusualHeads() map[string]string {
	with := func(old, changed string) string { return strings.Replace(usualHead, old, changed, 1) }
	field := func(line string) string { return with("Host:", line+"\r\nHost:") }
	return map[string]string{
		"an older protocol":     with("1.1", "1.0"),
		"an absolute address":   with("/b/k", "http://other/b/k"),
		"a bad escape":          with("/k", "/%zz"),
		"a bare line feed":      with("80\r\n", "80\n"),
		"a folded line":         with("\r\nConnection", "\r\n more: 1\r\nConnection"),
		"a space before colon":  with("Length:", "Length :"),
		"a signed length":       with(": 3", ": +3"),
		"no host":               with("Host: h:80\r\n", ""),
		"two hosts":             field("host: other"),
		"an empty and a host":   field("host:"),
		"two lengths":           field("content-length: 3"),
		"chunks and a length":   field("transfer-encoding: chunked"),
		"a last request":        with("Keep-Alive", "close"),
		"a control character":   field("a: \x00"),
		"no name":               field(": a"),
		"too many fields":       field(strings.Repeat("a: b\r\n", maxPlainFields) + "c: d"),
		"a head that isn't all": usualHead[:40],
	}
}

func arrived(text string) *bufio.Reader {
	r := bufio.NewReader(strings.NewReader(text))
	_, _ = r.Peek(1)
	return r
}

func TestOnlyPlainHeadsAreReadWithoutNetHTTP(t *testing.T) {
	var p plainHead
	for name, text := range unusualHeads() {
		if source := arrived(text); p.read(source) != nil || source.Buffered() != len(text) {
			t.Errorf("a request with %s was not left to net/http", name)
		}
		if p.read(arrived(usualHead)) == nil {
			t.Fatalf("a usual request was declined after one with %s", name)
		}
	}
}

func FuzzPlainHeadsAreReadAsNetHTTPDoes(f *testing.F) {
	f.Add(usualHead)
	f.Add(strings.TrimSuffix(usualHead, "cGET"))
	for _, text := range unusualHeads() {
		f.Add(text)
	}
	type reading struct {
		Method, Target, Path, Host, Body, Rest string
		Header                                 http.Header
		Length                                 int64
		Last, CutShort                         bool
	}
	finish := func(r *http.Request, source *bufio.Reader) reading {
		body, err := io.ReadAll(r.Body)
		rest, _ := io.ReadAll(source)
		return reading{
			r.Method, r.RequestURI, r.URL.Path, r.Host, string(body), string(rest),
			r.Header, r.ContentLength, r.Close, errors.Is(err, io.ErrUnexpectedEOF),
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		var p plainHead
		p.read(arrived(usualHead))
		ours, theirs := arrived(text), arrived(text)
		plain := p.read(ours)
		if plain == nil {
			return
		}
		general, err := http.ReadRequest(theirs)
		if err != nil {
			t.Fatalf("%q was taken, and net/http refuses it: %v", text, err)
		}
		if got, want := finish(plain, ours), finish(general, theirs); !reflect.DeepEqual(got, want) {
			t.Fatalf("%q was read as\n%+v, and by net/http as\n%+v", text, got, want)
		}
	})
}
