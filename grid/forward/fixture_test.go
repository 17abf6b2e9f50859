package forward

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/nettest"
	"github.com/basaltstore/basalt/grid/trust"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/server"
	"github.com/basaltstore/basalt/s3api/signature"
)

// never is a timeout that no test reaches, unless it has failed.
const never = 2 * time.Minute

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// setup says how a test's grid is built. By default no timeout passes, and the nodes are connected in memory.
type setup struct {
	Settings
	tcp    bool // through grid/link
	limits server.Config
}

// testGrid is the nodes a, b and c, which begin without a head.
type testGrid struct {
	network *nettest.Network
	a, b, c *testNode
}

type testNode struct {
	*Node
	route  Switch
	server *server.Server
	// These count what the node does on its connections for requests and pings.
	dials, writes atomic.Int64
}

type countedConn struct {
	net.Conn
	writes *atomic.Int64
}

func (c countedConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func newGrid(t testing.TB, s setup) *testGrid {
	if s.Hold == 0 {
		s.Hold = never
	}
	if s.Probe == 0 {
		s.Probe = never
	}
	if s.AdminHold == 0 {
		s.AdminHold = never
	}
	g := &testGrid{nettest.New(), new(testNode), new(testNode), new(testNode)}
	authority, addresses := must(trust.NewGrid("pool", "first")), map[string]string{}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for name, n := range map[string]*testNode{"a": g.a, "b": g.b, "c": g.c} {
		id, options := must(authority.NewNode(name)), link.Options{Handshake: never}
		dial := func(ctx context.Context, node string) (net.Conn, error) { return g.network.Dial(ctx, name, node) }
		if s.tcp {
			dial = must(link.NewDialer(id, func(node string) (string, bool) { return addresses[node], true }, options)).For("forward")
		}
		n.Node = NewNode(name, &n.route, func(ctx context.Context, node string) (net.Conn, error) {
			conn, err := dial(ctx, node)
			n.dials.Add(1)
			return countedConn{conn, &n.writes}, err
		}, s.Settings)
		config := s.limits
		config.Address, config.TLSAddress = "127.0.0.1:0", "127.0.0.1:0"
		config.TLS = &tls.Config{Certificates: []tls.Certificate{must(id.TLS())}}
		n.server = must(server.Listen(config, n.Node))
		running.Go(n.server.Serve)
		running.Go(func() { n.Run(t.Context()) })
		t.Cleanup(func() { _ = n.server.Shutdown(t.Context()) })
		head := NewHead(&n.route, n.server, s.Settings)
		if s.tcp {
			port, listener := must(link.NewServer(id, options)), must(net.Listen("tcp", "127.0.0.1:0"))
			port.Handle("forward", link.Nodes, func(ctx context.Context, c *link.Conn) { head.Serve(ctx, c, c.Peer.Name) })
			addresses[name] = listener.Addr().String()
			running.Go(func() { _ = port.Serve(t.Context(), listener) })
			continue
		}
		listener := must(g.network.Listen(name))
		t.Cleanup(func() { listener.Close() })
		running.Go(func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				running.Go(func() { head.Serve(t.Context(), conn, conn.RemoteAddr().String()) })
			}
		})
	}
	return g
}

// elect makes a node the head, with one handler for both kinds of request, and tells the others.
func (g *testGrid) elect(head *testNode, term uint64, handler http.Handler) {
	head.route.Set(Target{Node: head.name, Term: term, S3: handler, Admin: handler})
	for _, n := range []*testNode{g.a, g.b, g.c} {
		if n != head {
			n.route.Set(Target{Node: head.name, Term: term})
		}
	}
}

// client is a connection on which a test writes raw requests.
type client struct {
	net.Conn
	in *bufio.Reader
}

func newClient(t testing.TB, conn net.Conn) *client {
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(never / 2))
	return &client{conn, bufio.NewReader(conn)}
}

func (n *testNode) connect(t testing.TB) *client {
	return newClient(t, must(net.Dial("tcp", n.server.Address())))
}

func (n *testNode) connectTLS(t testing.TB, version uint16) *client {
	config := &tls.Config{InsecureSkipVerify: true, MaxVersion: version, ServerName: "s3.example"}
	return newClient(t, must(tls.Dial("tcp", n.server.TLSAddress(), config)))
}

func (c *client) send(text string) *client {
	_, _ = io.WriteString(c, text) // the answer tells of a failure
	return c
}

func (c *client) answer(t testing.TB) (status int, body string) {
	t.Helper()
	response, err := http.ReadResponse(c.in, nil)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

func (c *client) expect(t testing.TB, status int, part string) {
	t.Helper()
	if got, body := c.answer(t); got != status || !strings.Contains(body, part) {
		t.Fatalf("got %d %.300q, want %d with %.300q", got, body, status, part)
	}
}

// plain returns an unsigned request.
func plain(line, body string, fields ...string) string {
	return fmt.Sprintf("%s HTTP/1.1\r\nHost: s3\r\nContent-Length: %d\r\n%s\r\n%s", line, len(body), strings.Join(append(fields, ""), "\r\n"), body)
}

// signedHead returns a request's head with all its fields signed, and spelled as given.
func signedHead(line string, fields ...string) string {
	method, target, _ := strings.Cut(line, " ")
	r := must(http.NewRequest(method, "http://s3"+target, nil))
	if !strings.Contains(strings.Join(fields, ""), "x-amz-content-sha256") {
		fields = append(fields, "x-amz-content-sha256: "+signature.UnsignedPayload)
	}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		if name != "Content-Length" {
			r.Header.Add(name, value)
		}
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	err := signer.SignHTTP(context.Background(), aws.Credentials{AccessKeyID: "ROOTKEY", SecretAccessKey: "root-secret"},
		r, r.Header.Get("X-Amz-Content-Sha256"), "s3", record.OriginalRegion, time.Now())
	fields = append(fields, "X-Amz-Date: "+r.Header.Get("X-Amz-Date"), "Authorization: "+must(r.Header.Get("Authorization"), err))
	return line + " HTTP/1.1\r\nHost: s3\r\n" + strings.Join(fields, "\r\n") + "\r\n\r\n"
}

func signed(line, body string, fields ...string) string {
	return signedHead(line, append(fields, fmt.Sprint("Content-Length: ", len(body)))...) + body
}

// newS3 returns the real handler over a core on simulated drives.
func newS3(t testing.TB) http.Handler {
	set := must(identity.Compile(identity.Config{Tenants: []identity.TenantConfig{
		{ID: coretest.Tenant, Name: "main", Keys: []identity.Key{{Access: "ROOTKEY", Secret: "root-secret"}},
			TenantSettings: identity.TenantSettings{AllowSelect: true}},
	}}))
	return s3api.New(s3api.Config{
		Objects: coretest.New(t).Objects, Identities: identity.NewRegistry(set, time.Now), MemoryBytes: server.DefaultMemoryBytes,
		Options: s3api.Options{Regions: []string{record.OriginalRegion}}, Now: time.Now, Log: slog.New(slog.DiscardHandler),
	})
}

// echo answers with a name and the request's body.
func echo(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s:%s", name, body)
	}
}

// stuck is a handler that reads the body, and doesn't answer until it is released or its context ends.
type stuck struct{ entered, release, left chan struct{} }

func newStuck() stuck {
	return stuck{make(chan struct{}, 100), make(chan struct{}), make(chan struct{}, 100)}
}

func (s stuck) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	s.entered <- struct{}{}
	select {
	case <-s.release:
		fmt.Fprint(w, "released")
	case <-r.Context().Done():
		s.left <- struct{}{}
		panic(http.ErrAbortHandler)
	}
}
