package server_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/s3api/server"
)

func wireHandler(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/echo":
		body, _ := io.ReadAll(r.Body)
		w.Write(body)
	case "/flush":
		w.Write([]byte("a"))
		_ = http.NewResponseController(w).Flush()
		w.Write([]byte("bc"))
	case "/short":
		w.Header().Set("Content-Length", "9")
		w.Write([]byte("ab"))
	case "/inject":
		w.Header()["X"] = []string{"a\r\nY: b"}
		w.Header()["Bad Name"] = []string{"c"}
	case "/none":
		w.WriteHeader(http.StatusNoContent)
		w.Write([]byte("ignored"))
	case "/panic":
		panic("a bug")
	}
}

func serveWire(t testing.TB, handler http.HandlerFunc) *server.Server {
	s, err := server.Listen(server.Config{Address: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler)}, handler)
	if err != nil {
		t.Fatal(err)
	}
	go s.Serve()
	t.Cleanup(func() { _ = s.Shutdown(context.Background()) })
	return s
}

// converse sends some bytes, and returns all that comes back but the dates, with "|" for each line's end.
func converse(t *testing.T, s *server.Server, sent string) string {
	c, err := net.Dial("tcp", s.Address())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	go func() {
		fmt.Fprint(c, strings.ReplaceAll(sent, "|", "\r\n"))
		_ = c.(*net.TCPConn).CloseWrite()
	}()
	got, _ := io.ReadAll(c)
	return regexp.MustCompile(`Date: [^|]* GMT\|`).ReplaceAllString(strings.ReplaceAll(string(got), "\r\n", "|"), "")
}

func TestResponsesAreFramedSoThatNoneRunsIntoTheNext(t *testing.T) {
	s := serveWire(t, wireHandler)
	const (
		host  = " HTTP/1.1|Host: h|"
		next  = "GET /" + host + "|"
		ok    = "HTTP/1.1 200 OK|"
		empty = ok + "Content-Length: 0||"
		last  = ok + "Content-Length: 0|Connection: close||"
	)
	long := strings.Repeat("x", 20_000)
	for sent, want := range map[string]string{
		"PUT /echo" + host + "Content-Length: 2||ab|":                                             ok + "Content-Length: 2||ab" + empty,
		"PUT /echo" + host + "Transfer-Encoding: chunked||2|ab|0||":                               ok + "Content-Length: 2||ab" + empty,
		"PUT /echo" + host + "Content-Length: 20000||" + long:                                     ok + "Transfer-Encoding: chunked||4e20|" + long + "|0||" + empty,
		"PUT /echo" + host + "Expect: 100-continue|Content-Length: 1||a":                          "HTTP/1.1 100 Continue||" + ok + "Content-Length: 1||a" + empty,
		"PUT /echo" + host + "Expect: 200|Content-Length: 1||a":                                   ok + "Content-Length: 1||a" + empty,
		"PUT /unread" + host + "Content-Length: 18||GET /none HTTP/1.1":                           empty + empty,
		"PUT /unread" + host + "Expect: 100-continue|Content-Length: 99||":                        last,
		"PUT /unread" + host + "Content-Length: 999999||":                                         last,
		"PUT /unread" + host + "Transfer-Encoding: chunked||":                                     last,
		"GET /" + host + "Connection: close||":                                                    last,
		"GET / HTTP/1.0|Connection: keep-alive||":                                                 ok + "Content-Length: 0|Connection: keep-alive||" + empty,
		"GET /flush HTTP/1.0|Connection: keep-alive||":                                            ok + "Connection: close||abc",
		"GET /flush" + host + "|":                                                                 ok + "Transfer-Encoding: chunked||1|a|2|bc|0||" + empty,
		"HEAD /short" + host + "|":                                                                ok + "Content-Length: 9||" + empty,
		"GET /short" + host + "|":                                                                 ok + "Content-Length: 9||ab",
		"GET /none" + host + "|":                                                                  "HTTP/1.1 204 No Content||" + empty,
		"GET /inject" + host + "|":                                                                ok + "X: a  Y: b|Content-Length: 0||" + empty,
		"PUT /echo" + host + "content-length: 99|Transfer-Encoding: chunked||0||":                 last,
		"PUT /echo" + host + "Transfer-Encoding: chunked|X: " + long + "|Content-Length: 99||0||": last,
		"PUT /echo" + host + "Transfer-Encoding: chunked||11|\nContent-Length: |0||":              ok + "Content-Length: 17||\nContent-Length: " + empty,
		"GET /panic" + host + "|":                                                                 "",
	} {
		if got := converse(t, s, sent+next); got != want {
			t.Errorf("%.100q:\n got %.200q\nwant %.200q", sent, got, want)
		}
	}
	for sent, status := range map[string]string{
		"GET / HTTP/1.1||":                                                   "400",
		"GET /" + host + "Content-Length : 1||":                              "400",
		"GET /" + host + "X: a\x01||":                                        "400",
		"PUT /" + host + "Content-Length: 1|Content-Length: 2||":             "400",
		"PUT /" + host + "Transfer-Encoding: gzip, chunked||0||":             "400",
		"PUT / HTTP/1.0|Connection: keep-alive|Transfer-Encoding: chunked||": "400",
		"PRI * HTTP/2.0||SM||":                                               "505",
	} {
		if got := converse(t, s, sent+next); !strings.HasPrefix(got, "HTTP/1.1 "+status) || strings.Count(got, "HTTP/1.1") != 1 {
			t.Errorf("%q: %q", sent, got)
		}
	}
}

func TestShutdownClosesIdleConnectionsAndFinishesRequests(t *testing.T) {
	begun, release := make(chan struct{}), make(chan struct{})
	s := serveWire(t, func(w http.ResponseWriter, _ *http.Request) {
		close(begun)
		<-release
		w.Write([]byte("done"))
	})
	idle, err := net.Dial("tcp", s.Address())
	if err != nil {
		t.Fatal(err)
	}
	defer idle.Close()
	answer, stopped := make(chan string), make(chan error)
	go func() { answer <- converse(t, s, "GET / HTTP/1.1|Host: h||") }()
	<-begun
	go func() { stopped <- s.Shutdown(t.Context()) }()
	if _, err := bufio.NewReader(idle).ReadByte(); err == nil {
		t.Error("the idle connection got a byte")
	}
	close(release)
	if got, err := <-answer, <-stopped; err != nil || !strings.HasSuffix(got, "Connection: close||done") {
		t.Errorf("%q, %v", got, err)
	}
}
