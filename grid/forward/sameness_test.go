package forward

import (
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/s3api/server"
)

const selectDocument = `<SelectObjectContentRequest><Expression>select * from s3object</Expression><ExpressionType>SQL</ExpressionType>
<InputSerialization><CSV/></InputSerialization><OutputSerialization><CSV/></OutputSerialization></SelectObjectContentRequest>`

// sample is a raw request, and what the head's own answer to it must hold.
type sample struct {
	name, request, want string
	afterContinue       string // is sent once the server has asked for it
	hangUp              bool   // the client closes its side after the request
}

func samples() []sample {
	long, huge := strings.Repeat("a,b,c\n", 5000), strings.Repeat("0123456789abcdef", 200_000)
	sum := base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte("hello"))))
	awsChunks := "5\r\nhello\r\n0\r\nx-amz-checksum-crc32:" + sum + "\r\n\r\n"
	awsChunked := []string{"x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "Content-Encoding: aws-chunked",
		"x-amz-decoded-content-length: 5", "x-amz-trailer: x-amz-checksum-crc32"}
	old := func(request string) string { return strings.Replace(request, "HTTP/1.1", "HTTP/1.0", 1) }
	const ok, expect = "HTTP/1.1 200", "Expect: 100-continue"
	return []sample{
		{name: "small put", request: signed("PUT /bkt/small", "hello"), want: ok},
		{name: "long put", request: signed("PUT /bkt/long", long), want: ok},
		{name: "huge put", request: signed("PUT /bkt/huge", huge), want: ok},
		{name: "small get", request: signed("GET /bkt/small", ""), want: "hello"},
		{name: "huge get", request: signed("GET /bkt/huge", ""), want: huge},
		{name: "range", request: signed("GET /bkt/huge", "", "Range: bytes=5-100000"), want: "HTTP/1.1 206"},
		{name: "head", request: signed("HEAD /bkt/huge", ""), want: "Content-Length: 3200000"},
		{name: "head of nothing", request: signed("HEAD /bkt/none", ""), want: "HTTP/1.1 404"},
		{name: "not modified", request: signed("GET /bkt/small", "", "If-None-Match: *"), want: "HTTP/1.1 304"},
		{name: "get with a body", request: signed("GET /bkt/small", long), want: "hello"},
		{name: "delete", request: signed("DELETE /bkt/none", ""), want: "HTTP/1.1 204"},
		{name: "list", request: signed("GET /bkt?list-type=2", ""), want: "<Key>huge</Key>"},
		{name: "copy", request: signed("PUT /bkt/copy", "", "x-amz-copy-source: bkt/long"), want: "CopyObjectResult"},
		{name: "select", request: signed("POST /bkt/long?select&select-type=2", selectDocument), want: "Transfer-Encoding: chunked"},
		{name: "old select", request: old(signed("POST /bkt/long?select&select-type=2", selectDocument)), want: "a,b,c"},
		{name: "metadata", want: ok, request: signed("PUT /bkt/meta", "x", "x-amz-meta-lower: caf\xc3\xa9", "X-AMZ-META-UP: a  b",
			"x-amz-meta-twice: 1", "x-amz-meta-twice: 2", "x-amz-meta-empty: ", "x-amz-meta-long: "+strings.Repeat("m", 20000),
			"Content-Disposition: \xe9t\xe9", "Pragma: no-cache")},
		{name: "metadata back", request: signed("GET /bkt/meta", ""), want: "x-amz-meta-twice: 1,2"},
		{name: "continue", request: signedHead("PUT /bkt/c", expect, "Content-Length: 5"), afterContinue: "hello", want: ok},
		{name: "continue, empty", request: signed("PUT /bkt/c", "", expect), want: "HTTP/1.1 100"},
		{name: "continue, refused", request: signedHead("PUT /none/c", expect, "Content-Length: 5"), want: "NoSuchBucket"},
		{name: "continue, empty, refused", request: signed("PUT /none/c", "", expect), want: "Connection: close"},
		{name: "other expectation", request: signed("PUT /bkt/c", "x", "Expect: 200"), want: ok},
		{name: "refused, short body unsent", request: signedHead("PUT /none/c", "Content-Length: 5", "Connection: close"), want: "NoSuchBucket"},
		{name: "refused, huge body unsent", request: signedHead("PUT /none/c", "Content-Length: 5000000"), want: "Connection: close"},
		{name: "refused, long body sent", request: signed("PUT /none/c", long), want: "NoSuchBucket"},
		{name: "refused, huge body sent", request: signed("PUT /none/c", huge), want: "NoSuchBucket"},
		{name: "refused midway", want: "HTTP/1.1 400",
			request: signedHead("PUT /bkt/c", append(awsChunked, "Content-Length: 5000000")...) + "no chunk\r\n" + long},
		{name: "body cut short", request: signedHead("PUT /bkt/c", "Content-Length: 50") + "hello", hangUp: true, want: "IncompleteBody"},
		{name: "bad digest", request: signed("PUT /bkt/c", long, "Content-MD5: AAAAAAAAAAAAAAAAAAAAAA=="), want: "BadDigest"},
		{name: "aws-chunked", request: signed("PUT /bkt/c", awsChunks, awsChunked...), want: sum},
		{name: "aws-chunked in chunks", want: sum, request: signedHead("PUT /bkt/c", append(awsChunked, "Transfer-Encoding: chunked")...) +
			fmt.Sprintf("%x\r\n%s\r\n0\r\nX-Trailer: 1\r\n\r\n", len(awsChunks), awsChunks)},
		{name: "bad chunks", want: "HTTP/1.1 400",
			request: signedHead("PUT /bkt/c", append(awsChunked, "Transfer-Encoding: chunked")...) + "zz\r\n"},
		{name: "no length", request: signedHead("PUT /bkt/c"), want: "HTTP/1.1 "},
		{name: "HTTP/1.0", request: old(signed("GET /bkt/small", "")), want: "Connection: close"},
		{name: "HTTP/1.0, kept", request: old(signed("GET /bkt/small", "", "Connection: keep-alive")), want: "keep-alive"},
		{name: "HTTP/1.0 without a host", request: "GET /bkt/small HTTP/1.0\r\n\r\n", want: "AccessDenied"},
		{name: "odd key", request: signed("PUT /bkt/a//../b/./%2F%20%C3%A9", "x"), want: ok},
		{name: "raw bytes", request: plain("GET /bkt/\xff\"{}?a=%zz;b", ""), want: "HTTP/1.1 400"},
		{name: "absolute target", request: plain("GET http://other/bkt/small", ""), want: "HTTP/1.1 4"},
		{name: "asterisk", request: plain("OPTIONS *", ""), want: "HTTP/1.1 "},
		{name: "connect", request: plain("CONNECT s3:443", ""), want: "HTTP/1.1 4"},
		{name: "odd method", request: plain("PATCH /bkt/small", "x"), want: "MethodNotAllowed"},
		{name: "health", request: plain("OPTIONS /", ""), want: ok},
		{name: "preflight", request: plain("OPTIONS /bkt", "", "Origin: http://x", "Access-Control-Request-Method: GET"), want: "HTTP/1.1 403"},
	}
}

var (
	varying    = regexp.MustCompile(`(?i)(Date|X-Amz-Request-Id|Last-Modified): .*|<(RequestId|LastModified)>[^<]*`)
	statusLine = regexp.MustCompile(`^HTTP/1.1 \d+`)
)

// transcript returns all that a node sends in answer to a sample, and whether it then takes another request.
func (s sample) transcript(t *testing.T, c *client) string {
	var raw, text strings.Builder
	c = newClient(t, teeConn{c.Conn, &raw})
	go func() {
		if c.send(s.request); s.hangUp {
			_ = c.Conn.(teeConn).Conn.(interface{ CloseWrite() error }).CloseWrite()
		}
	}()
	method, _, _ := strings.Cut(s.request, " ")
	for {
		response := must(http.ReadResponse(c.in, &http.Request{Method: method}))
		body, err := io.ReadAll(response.Body)
		head, rest, _ := strings.Cut(raw.String(), "\r\n\r\n")
		raw.Reset()
		raw.WriteString(rest)
		lines := strings.Split(head, "\r\n")
		slices.Sort(lines[1:])
		fmt.Fprintf(&text, "%s\n\n%s\n%v\n", strings.Join(lines, "\n"), body, err)
		if response.StatusCode == http.StatusContinue {
			c.send(s.afterContinue)
			continue
		}
		if !response.Close {
			next, _ := c.send(plain("GET /bkt/small", "")).in.ReadString('\n')
			text.WriteString("next: " + statusLine.FindString(next))
		}
		c.Close()
		return varying.ReplaceAllString(text.String(), "$1$2")
	}
}

type teeConn struct {
	net.Conn
	copy io.Writer
}

func (c teeConn) Read(p []byte) (int, error) { return io.TeeReader(c.Conn, c.copy).Read(p) }

func TestAnyNodeAnswersAsTheHeadDoes(t *testing.T) {
	for _, tcp := range []bool{false, true} {
		g := newGrid(t, setup{tcp: tcp})
		g.elect(g.a, 1, newS3(t))
		g.b.connect(t).send(signed("PUT /bkt", "")).expect(t, http.StatusOK, "")
		connect := func(n *testNode) *client {
			if tcp {
				return n.connectTLS(t, tls.VersionTLS13)
			}
			return n.connect(t)
		}
		for _, s := range samples() {
			direct, forwarded := s.transcript(t, connect(g.a)), s.transcript(t, connect(g.b))
			if direct != forwarded || !strings.Contains(direct, s.want) {
				t.Errorf("%s, over TCP %v: want %.50q\nfrom the head:\n%.900s\nfrom another node:\n%.900s", s.name, tcp, s.want, direct, forwarded)
			}
		}
	}
}

func TestTheHandlerSeesTheRequestThatTheNodeSaw(t *testing.T) {
	g := newGrid(t, setup{})
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s|%q", r.RemoteAddr, []any{r.Method, r.RequestURI, r.URL, r.Proto, r.Host, r.Header, r.TransferEncoding})
		if fmt.Fprint(w, r.ContentLength, r.Close, server.AccountOf(w) != nil); r.TLS != nil {
			fmt.Fprint(w, r.TLS.Version, r.TLS.CipherSuite, r.TLS.ServerName)
		}
	}))
	request := plain("GET /a%2fb?c", "", "X-Forwarded-For: 10.0.0.1", "X-Forwarded-Proto: https", "Forwarded: for=10.0.0.2",
		"Connection: close, Via", "Via: x", "TE: trailers", "odd_name: \xff", "twice: 1", "Twice: 2")
	// The connection to the head is used again, so nothing of one client may be left for the next.
	for _, version := range []uint16{tls.VersionTLS12, 0, tls.VersionTLS13, 0} {
		var seen [2]string
		for i, n := range []*testNode{g.a, g.b} {
			c := n.connect(t)
			if version != 0 {
				c = n.connectTLS(t, version)
			}
			_, body := c.send(request).answer(t)
			var fromClient bool
			if seen[i], fromClient = strings.CutPrefix(body, c.LocalAddr().String()+"|"); !fromClient {
				t.Errorf("a client at %v was seen as %s", c.LocalAddr(), body)
			}
		}
		if seen[0] != seen[1] {
			t.Errorf("directly: %s\nforwarded: %s", seen[0], seen[1])
		}
	}
}

func TestAnAnswerIsStreamedAndAnAbortBreaksIt(t *testing.T) {
	g, seen := newGrid(t, setup{}), make(chan struct{})
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, " ")
		_ = http.NewResponseController(w).Flush()
		<-seen
		panic(http.ErrAbortHandler)
	}))
	response := must(http.ReadResponse(g.b.connect(t).send(plain("GET /bkt/key", "")).in, nil))
	must(io.ReadFull(response.Body, make([]byte, 1)))
	close(seen)
	if rest, err := io.ReadAll(response.Body); err == nil {
		t.Errorf("an aborted answer ended well, after %q", rest)
	}
}

func TestADownloadCanWaitForItsClientWithoutMemory(t *testing.T) {
	const pieces = 200
	g := newGrid(t, setup{})
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < pieces && server.AccountOf(w).AwaitClient(0) == nil; i++ {
			w.Write(make([]byte, pieceBytes))
		}
	}))
	if _, body := g.b.connect(t).send(plain("GET /bkt/key", "")).answer(t); len(body) != pieces*pieceBytes {
		t.Errorf("got %d bytes", len(body))
	}
}

func TestTheNodeTimesOutAStalledUploadInTheHeadsWords(t *testing.T) {
	g := newGrid(t, setup{limits: server.Config{StallTimeout: time.Second}})
	g.elect(g.a, 1, newS3(t))
	g.a.connect(t).send(signed("PUT /bkt", "")).expect(t, http.StatusOK, "")
	g.b.connect(t).send(signedHead("PUT /bkt/key", "Content-Length: 50")+"hello").expect(t, http.StatusBadRequest, "<Code>RequestTimeout")
}

func TestASmallRequestCostsOneWriteOnAKeptConnection(t *testing.T) {
	g := newGrid(t, setup{Settings: Settings{Silence: 10 * never, Idle: never}})
	g.elect(g.a, 1, newS3(t))
	c := g.b.connect(t)
	c.send(signed("PUT /bkt", "")).expect(t, http.StatusOK, "")
	dials, writes, body := g.b.dials.Load(), g.b.writes.Load(), strings.Repeat("x", 1024)
	c.send(signed("PUT /bkt/key", body)).expect(t, http.StatusOK, "")
	c.send(signed("GET /bkt/key", "")).expect(t, http.StatusOK, body)
	if dials, writes = g.b.dials.Load()-dials, g.b.writes.Load()-writes; dials != 0 || writes != 2 {
		t.Errorf("two requests took %d dials and %d writes", dials, writes)
	}
}

// BenchmarkSmallRequests compares the head's own answers with those through another node, over TCP and TLS.
func BenchmarkSmallRequests(b *testing.B) {
	g, body := newGrid(b, setup{tcp: true}), strings.Repeat("x", 1024)
	g.elect(g.a, 1, newS3(b))
	g.a.connect(b).send(signed("PUT /bkt", "")).expect(b, http.StatusOK, "")
	for _, request := range []string{signed("PUT /bkt/key", body), signed("GET /bkt/key", "")} {
		for i, n := range []*testNode{g.a, g.b} {
			b.Run(request[:3]+[]string{"/direct", "/forwarded"}[i], func(b *testing.B) {
				b.ReportAllocs()
				for c := n.connect(b); b.Loop(); {
					c.send(request).expect(b, http.StatusOK, "")
				}
			})
		}
	}
}
