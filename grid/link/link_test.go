package link

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type lines chan string

func (l lines) Write(line []byte) (int, error) { l <- string(line); return len(line), nil }

// start serves node n1 with a gate that writes the caller's name.
func start(t *testing.T, options Options) (_ *Server, address string, log lines) {
	log = make(lines, 100)
	options.Log, options.Handshake = slog.New(slog.NewTextHandler(log, nil)), time.Minute
	s, listener := must(NewServer(must(trust.NewGrid("p", "n1")), options)), must(net.Listen("tcp", "127.0.0.1:0"))
	s.Handle("gate", Nodes, func(_ context.Context, conn *Conn) { _, _ = io.WriteString(conn, conn.Peer.Name) })
	done := make(chan error)
	go func() { done <- s.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return s, listener.Addr().String(), log
}

func dialer(id *trust.Identity, address string, options Options) *Dialer {
	options.Handshake = time.Minute
	return must(NewDialer(id, func(string) (string, bool) { return address, true }, options))
}

func TestServicesKnowWhoCalls(t *testing.T) {
	s, address, _ := start(t, Options{})
	d := dialer(must(s.id.NewNode("n2")), address, Options{})
	if got := must(io.ReadAll(must(d.Dial(t.Context(), "n1", "gate")))); string(got) != "n2" {
		t.Errorf("the gate saw %q", got)
	}
	listener := s.Listen("plain", Nodes)
	defer must(d.Dial(t.Context(), "n1", "plain")).Close()
	if peer := must(listener.Accept()).(*Conn).Peer; peer.Name != "n2" || peer.Skew != 0 {
		t.Errorf("the listener saw %+v", peer)
	}
	listener.Close()
	if _, err := d.Dial(t.Context(), "n1", "plain"); !errors.Is(err, ErrRefused) {
		t.Errorf("after closing: %v", err)
	}
	s.HandleHTTP("calls", Nodes, Answer(func(_ context.Context, peer Peer, word string) (string, error) {
		if word == "" {
			return "", errors.New("no\x1bword")
		}
		return word + peer.Name, nil
	}))
	client := d.Client("calls")
	defer client.Close()
	if got := must(Call[string](t.Context(), client, "n1", "/", "hello ")); got != "hello n2" {
		t.Errorf("the reply is %q", got)
	}
	var remote *RemoteError
	if _, err := Call[string](t.Context(), client, "n1", "/", ""); !errors.As(err, &remote) || remote.Message != "no word" {
		t.Errorf("the error is %v", err)
	}
}

func TestBothSidesNameTheCauseOfARefusal(t *testing.T) {
	s, address, log := start(t, Options{Admit: func(h trust.Holder) error {
		if h.Name == "gone" {
			return errors.New("it was removed")
		}
		return nil
	}})
	node, other, client := must(s.id.NewNode("n2")), must(trust.NewGrid("p", "n2")), *s.id
	client.Certificate = must(s.id.Issue(must(client.Key.Request()), "c", trust.RoleClient))
	showing := func(id *trust.Identity) *Dialer {
		d := dialer(node, address, Options{})
		d.certificate = fixed(must(id.TLS()))
		return d
	}
	stranger := *other
	stranger.Grid = s.id.Grid
	for _, c := range []struct {
		dialer             *Dialer
		node, told, logged string
	}{
		{dialer(other, address, Options{}), "n1", "another grid", "node of another grid"},
		{showing(other), "n1", "another grid", "another grid"},
		{showing(must(stranger.NewNode("n2"))), "n1", "not from the grid's authority", "not from the grid's authority"},
		{showing(&client), "n1", "only for nodes", "client c"},
		{showing(must(s.id.NewNode("gone"))), "n1", "removed", "removed"},
		{dialer(node, address, Options{}), "n3", "node n1, and not n3", "expected another node"},
		{dialer(node, address, Options{Versions: Versions{2, 3}}), "n1", "incompatible versions", "incompatible versions"},
		{dialer(node, address, Options{Now: func() time.Time { return time.Now().Add(-time.Hour) }}), "n1", "clocks differ", "clocks differ"},
		{NewAnonymousDialer(s.id.Authority.Fingerprint(), address, Options{}), "", "without a certificate", "without a certificate"},
		{NewAnonymousDialer(other.Authority.Fingerprint(), address, Options{}), "", "another grid", "another grid"},
	} {
		if _, err := c.dialer.Dial(t.Context(), c.node, "gate"); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), c.told) {
			t.Fatalf("the caller was told %v, want %q", err, c.told)
		}
		if line := <-log; !strings.Contains(line, c.logged) {
			t.Errorf("the log says %q, want %q", line, c.logged)
		}
	}
}

func TestStrangersCannotCrowdOutNodes(t *testing.T) {
	s, address, _ := start(t, Options{})
	s.Handle("join", Anyone, func(ctx context.Context, _ *Conn) { <-ctx.Done() })
	anonymous := NewAnonymousDialer(s.id.Authority.Fingerprint(), address, Options{Handshake: time.Minute})
	for range maxAnonymousConns {
		defer must(anonymous.Dial(t.Context(), "", "join")).Close()
	}
	if _, err := anonymous.Dial(t.Context(), "", "join"); !errors.Is(err, ErrRefused) {
		t.Errorf("beyond the limit: %v", err)
	}
	must(dialer(s.id, address, Options{}).Dial(t.Context(), "n1", "gate")).Close()
}

func TestOnlyAnAdmittedPeerMaySendMuch(t *testing.T) {
	s, address, log := start(t, Options{})
	s.HandleHTTP("calls", Nodes, Answer(func(_ context.Context, _ Peer, word string) (int, error) { return len(word), nil }))
	client := dialer(s.id, address, Options{}).Client("calls")
	defer client.Close()
	if got := must(Call[int](t.Context(), client, "n1", "/", strings.Repeat("x", 1<<20))); got != 1<<20 {
		t.Errorf("%d bytes arrived", got)
	}
	padded, certificate := dialer(s.id, address, Options{}), must(s.id.TLS())
	for range 100 {
		certificate.Certificate = append(certificate.Certificate, s.id.Authority)
	}
	padded.certificate = fixed(certificate)
	if _, err := padded.Dial(t.Context(), "n1", "gate"); err == nil {
		t.Fatal("a chain of 200 certificates was read")
	}
	if line := <-log; !strings.Contains(line, errLongHandshake.Error()) {
		t.Errorf("the log has %s", line)
	}
}

func TestRefusalsCannotFloodTheLog(t *testing.T) {
	var out bytes.Buffer
	log := NewRefusalLog(slog.New(slog.NewTextHandler(&out, nil)))
	for range 1000 {
		log.Note("refused", "", io.EOF)
	}
	if n := strings.Count(out.String(), "\n"); n < 10 || n > 20 {
		t.Errorf("%d lines", n)
	}
}

func FuzzHello(f *testing.F) {
	var seed bytes.Buffer
	_ = hello{Versions: Versions{1, 1}, Time: time.Unix(0, 0), Refusal: "no"}.write(&seed)
	f.Add(seed.Bytes())
	f.Add([]byte{255, 255})
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		if _, _ = readHello(r); len(data)-r.Len() > 2+maxHelloBytes {
			t.Errorf("read %d bytes", len(data)-r.Len())
		}
	})
}
