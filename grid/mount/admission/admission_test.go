package admission

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/clients"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// testGrid is some nodes on loopback that share one registry, as heads do one after the other.
type testGrid struct {
	t       *testing.T
	first   *trust.Identity
	clients *clients.Registry
	evicted chan string
	removed atomic.Bool // the tenant "1" is

	mu    sync.Mutex
	peers []trust.Peer
}

type testNode struct {
	*Server
	id      *trust.Identity
	address string
	deposed atomic.Bool
	asked   chan struct{} // gets a value when it is asked for its lease
}

func newGrid(t *testing.T) *testGrid {
	g := &testGrid{t: t, first: must(trust.NewGrid("pool", "first")), evicted: make(chan string, 10)}
	g.clients = clients.New(storetest.New(t), func() int { return 2 }, g.isRemoved, time.Now)
	return g
}

func (g *testGrid) isRemoved(id record.TenantID) bool { return id == "1" && g.removed.Load() }

func (g *testGrid) nodes() []trust.Peer {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.peers
}

// listen adds a node's address, at which nothing answers yet.
func (g *testGrid) listen(name, key string) net.Listener {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	g.t.Cleanup(func() { listener.Close() })
	g.mu.Lock()
	defer g.mu.Unlock()
	g.peers = append(g.peers, trust.Peer{Name: name, Address: listener.Addr().String(), Key: key})
	return listener
}

func (g *testGrid) addNode(name string) *testNode {
	id := must(g.first.NewNode(name))
	listener := g.listen(name, id.KeyFingerprint())
	n := &testNode{Server: NewServer(g.nodes, slog.New(slog.DiscardHandler)), id: id, address: listener.Addr().String(), asked: make(chan struct{}, 1)}
	port := must(link.NewServer(n.id, link.Options{Handshake: time.Minute}))
	n.Register(port)
	port.Handle("gate", link.Nodes, func(context.Context, *link.Conn) {})
	port.Handle("join", link.Anyone, func(context.Context, *link.Conn) {})
	var serving sync.WaitGroup
	serving.Go(func() { _ = port.Serve(g.t.Context(), listener) })
	g.t.Cleanup(serving.Wait)
	return n
}

// lead makes a node a head whose protocol is to say who serves whom, and to wait.
func (g *testGrid) lead(n *testNode) *Head {
	h := n.Open(Duties{
		Identity: n.id, Clients: g.clients, Evict: func(peer string) error {
			g.evicted <- peer
			return nil
		},
		CheckLease: func() error {
			if !n.deposed.Load() {
				return nil
			}
			select {
			case n.asked <- struct{}{}:
			default:
			}
			return errors.New("no lease")
		},
		Serve: func(ctx context.Context, conn net.Conn, peer string, tenant record.TenantID) {
			fmt.Fprintf(conn, "%s serves %s of %s\n", n.id.Name, peer, tenant)
			_, _ = io.Copy(io.Discard, conn)
		},
	})
	g.t.Cleanup(h.Close)
	return h
}

func (g *testGrid) open(config Config) (*Client, error) {
	config.Log, config.Waiting, config.Link.Handshake = slog.New(slog.DiscardHandler), func(err error) { g.t.Log(err) }, time.Minute
	return Open(g.t.Context(), config)
}

func (g *testGrid) admit(h *Head, name string) *Client {
	return must(g.open(Config{StateDir: g.t.TempDir(), Token: must(h.NewToken("1", time.Hour)), Name: name}))
}

func (g *testGrid) expectService(conn net.Conn, want string) net.Conn {
	g.t.Helper()
	g.t.Cleanup(func() { conn.Close() })
	if got := must(bufio.NewReader(conn).ReadString('\n')); got != want+"\n" {
		g.t.Fatalf("got %q, want %q", got, want)
	}
	return conn
}

func expectError(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(fmt.Sprint(err), words) {
		t.Fatalf("got %v, want %v with %q", err, kind, words)
	}
}

func TestAClientIsAdmittedOnceAndHoldsNoSecretOfTheGrid(t *testing.T) {
	g := newGrid(t)
	g.peers = []trust.Peer{{Name: "without-an-address"}}
	token := must(g.lead(g.addNode("n1")).NewToken("1", time.Hour))
	config := Config{StateDir: t.TempDir(), Name: "laptop"}
	_, err := g.open(config)
	expectError(t, err, ErrNotAdmitted, "grid token --mount")
	for _, config.Token = range []string{token, token, ""} {
		g.expectService(must(must(g.open(config)).Dial(t.Context())), "n1 serves laptop of 1")
	}
	_, err = g.open(Config{StateDir: t.TempDir(), Token: token})
	expectError(t, err, ErrRefused, "already been used")

	for _, path := range must(filepath.Glob(config.StateDir + "/*")) {
		for _, secret := range [][]byte{g.first.AuthorityKey, g.first.Secret} {
			if data := must(os.ReadFile(path)); bytes.Contains(data, secret) || strings.Contains(string(data), base64.StdEncoding.EncodeToString(secret)) {
				t.Errorf("%s has a secret of the grid", path)
			}
		}
		if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
			t.Errorf("%s has the mode %v", path, mode)
		}
	}
	other := newGrid(t)
	config.Token = must(other.lead(other.addNode("n1")).NewToken("1", time.Hour))
	if _, err = g.open(config); err == nil || !strings.Contains(err.Error(), "another grid") {
		t.Errorf("another grid's token gave %v", err)
	}
}

func TestTheTwoKindsOfTokenAreNotMistakenForEachOther(t *testing.T) {
	g := newGrid(t)
	word := must(g.lead(g.addNode("n1")).NewToken("1", time.Hour))
	_, err := join.ParseToken(word)
	expectError(t, err, join.ErrMalformed, "`basalt grid token` prints")
	token := must(join.ParseMountToken(word))
	token.ForMount = false
	_, err = g.open(Config{StateDir: t.TempDir(), Token: token.Encode()})
	expectError(t, err, join.ErrMalformed, "--mount TENANT")
}

func TestAClientReachesOnlyTheMountAndOnlySoOften(t *testing.T) {
	g := newGrid(t)
	n := g.addNode("n1")
	h := g.lead(n)
	greedy, other := g.admit(h, "n1"), g.admit(h, "other")
	for _, service := range []link.Service{"gate", "join"} {
		_, err := greedy.dialer.Dial(t.Context(), n.address, service)
		expectError(t, err, link.ErrRefused, "only for nodes")
	}
	_, err := link.NewAnonymousDialer(n.id.Authority.Fingerprint(), n.address, link.Options{Handshake: time.Minute}).Dial(t.Context(), "n1", MountService)
	expectError(t, err, link.ErrRefused, "without a certificate")

	for range 40 {
		var conn net.Conn
		if conn, err = greedy.dialer.Dial(t.Context(), n.address, MountService); err != nil {
			break
		}
		defer conn.Close()
		must(askForNodes(conn, request{Version: version}))
	}
	expectError(t, err, link.ErrRefused, "a client may have")
	g.expectService(must(other.Dial(t.Context())), "n1 serves other of 1")
}

func TestARevocationOrARemovedTenantEndsTheConnections(t *testing.T) {
	g := newGrid(t)
	h := g.lead(g.addNode("n1"))
	first, second := g.admit(h, "first"), g.admit(h, "second")
	expel := func(c *Client, cause string, act func() error) {
		t.Helper()
		conn := g.expectService(must(c.Dial(t.Context())), "n1 serves "+c.Name()+" of 1")
		if err := act(); err != nil || <-g.evicted != c.Name() {
			t.Fatalf("%s was not evicted: %v", c.Name(), err)
		}
		_, _ = io.Copy(io.Discard, conn) // It returns only if the head has closed it.
		_, err := c.Dial(t.Context())
		expectError(t, err, ErrRefused, cause)
	}
	expel(first, "revoked", func() error { return h.Revoke("first") })

	again := must(g.open(Config{StateDir: first.config.StateDir, Token: must(h.NewToken("2", time.Hour)), Name: "first"}))
	g.expectService(must(again.Dial(t.Context())), "n1 serves first of 2")
	_, err := first.Dial(t.Context())
	expectError(t, err, ErrRefused, "revoked")

	expel(second, "removed", func() error {
		g.removed.Store(true)
		return h.ExpelTenants(g.isRemoved)
	})
}

func TestAClientFindsAnUnknownHeadPastASilentNodeAndADeposedOne(t *testing.T) {
	g := newGrid(t)
	g.listen("silent", "")
	old := g.addNode("old")
	c := g.admit(g.lead(old), "laptop")
	old.deposed.Store(true)
	next := g.addNode("next")
	found := make(chan net.Conn)
	go func() { found <- must(c.Dial(t.Context())) }()
	<-old.asked
	g.lead(next)
	g.expectService(<-found, "next serves laptop of 1")
}

func TestAClientKnowsTheNodesByTheirKeys(t *testing.T) {
	g := newGrid(t)
	g.addNode("n1")
	c := g.admit(g.lead(g.addNode("n2")), "laptop")
	c.nodes[1].Key = "that of an earlier n2"
	_, err := dialing(c.dialer, MountService)(t.Context(), c.nodes[1])
	expectError(t, err, link.ErrRefused, "lacks the key")
	g.expectService(must(c.Dial(t.Context())), "n2 serves laptop of 1") // n1 vouches for it.
}

func TestATokenGoesOnlyToTheNodesThatItNames(t *testing.T) {
	g := newGrid(t)
	h := g.lead(g.addNode("n1"))
	g.peers[0].Key = "another"
	word := must(h.NewToken("1", time.Hour))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var dials atomic.Int32
	_, err := Open(ctx, Config{StateDir: t.TempDir(), Token: word, Log: slog.New(slog.DiscardHandler), Waiting: func(error) {}, Link: link.Options{
		Handshake: time.Minute,
		Dial: func(ctx context.Context, address string) (net.Conn, error) {
			if dials.Add(1) == 2 { // The first has had its outcome.
				cancel()
			}
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		},
	}})
	if admitted := must(g.clients.List()); len(admitted) > 0 || !strings.Contains(fmt.Sprint(err), "lacks the key") {
		t.Errorf("the clients are %v, and the error is %v", admitted, err)
	}
}

func TestAConnectedClientLearnsOfNodesThatJoin(t *testing.T) {
	g := newGrid(t)
	c := g.admit(g.lead(g.addNode("n1")), "laptop")
	var running sync.WaitGroup
	running.Go(func() { c.Run(t.Context()) })
	t.Cleanup(running.Wait)
	g.expectService(must(c.Dial(t.Context())), "n1 serves laptop of 1")
	g.addNode("n2")
	for len(must(trust.Folder(c.config.StateDir).Peers())) < 2 {
		time.Sleep(10 * time.Millisecond)
	}
}

func TestAClientNeedsNeitherTheNodesClockNorTheirRelease(t *testing.T) {
	g := newGrid(t)
	h := g.lead(g.addNode("n1"))
	for name, options := range map[string]link.Options{
		"early": {Now: func() time.Time { return time.Unix(0, 0) }},
		"late":  {Now: func() time.Time { return time.Now().AddDate(20, 0, 0) }},
		"apart": {Versions: link.Versions{Oldest: 100, Newest: 100}},
	} {
		c := must(g.open(Config{StateDir: t.TempDir(), Token: must(h.NewToken("1", time.Hour)), Name: name, Link: options}))
		g.expectService(must(c.Dial(t.Context())), "n1 serves "+name+" of 1")
	}
}

func TestEveryHostHasAName(t *testing.T) {
	for host, want := range map[string]string{"Web_1.example.com": "web-1", "": "client", "-é-": "client", strings.Repeat("a", 64): strings.Repeat("a", 32)} {
		if got := nameOf(host); got != want || CheckName(got) != nil {
			t.Errorf("the host %q is named %q", host, got)
		}
	}
}
