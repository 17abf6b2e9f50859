package join

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net"
	"reflect"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type grid struct {
	*testing.T
	Server
	address   string
	answering atomic.Bool
}

func start(t *testing.T) *grid {
	id, listener := must(trust.NewGrid("pool", "n1")), must(net.Listen("tcp", "127.0.0.1:0"))
	g := &grid{T: t, address: listener.Addr().String()}
	g.Server = Server{
		Identity: id, Registry: registry.New(kvtest.New().View(), id.Grid, registry.Options{}),
		Describe:  func(context.Context) ([]byte, error) { return []byte("label"), nil },
		MasterKey: func(context.Context) ([]byte, error) { return []byte("master"), nil },
		Answering: func(context.Context, registry.Node) bool { return g.answering.Load() },
	}
	port, done := must(link.NewServer(id, link.Options{})), make(chan error)
	g.Register(port)
	go func() { done <- port.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return g
}

func (g *grid) joiner(lifetime time.Duration) Joiner {
	token := must(NewToken(g.Context(), g.Registry, g.Identity, []string{g.address}, lifetime))
	return Joiner{Token: must(ParseToken(token.Encode())), Key: must(trust.NewKey()), Name: "n2", Address: "n2:9400"}
}

func (g *grid) refuses(j Joiner, cause string) {
	g.Helper()
	_, looking := j.Look(g.Context())
	_, joining := j.Join(g.Context())
	for _, err := range []error{looking, joining} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			g.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestOnlyTheNodeThatSpentATokenMayRepeat(t *testing.T) {
	g := start(t)
	j := g.joiner(DefaultLifetime)
	if offer := must(j.Look(t.Context())); string(offer.Description) != "label" || offer.Rejoin || len(must(g.Registry.Nodes(t.Context()))) != 0 {
		t.Errorf("looking gave %+v, or added a node", offer)
	}
	for range 2 {
		a := must(j.Join(t.Context()))
		if string(a.MasterKey) != "master" || !bytes.Equal(a.Identity.Secret, g.Identity.Secret) || len(a.Peers) != 1 ||
			a.Identity.KeyFingerprint() != must(g.Registry.Nodes(t.Context()))[0].Key {
			t.Errorf("joining gave %+v", a)
		}
	}
	renamed, twin := j, j
	renamed.Name, renamed.Address, twin.Key = "n3", "n3:9400", must(trust.NewKey())
	g.refuses(renamed, "already been used")
	g.refuses(twin, "already been used")
}

func TestANameIsTakenOverOnlyFromASilentNode(t *testing.T) {
	g := start(t)
	must(g.joiner(time.Hour).Join(t.Context()))
	again := g.joiner(time.Hour)
	g.answering.Store(true)
	g.refuses(again, "is taken")
	g.answering.Store(false)
	if !must(again.Look(t.Context())).Rejoin {
		t.Error("the offer doesn't say that it is a rejoin")
	}
	if id := must(again.Join(t.Context())).Identity; id.KeyFingerprint() != must(g.Registry.Nodes(t.Context()))[0].Key {
		t.Error("the grid knows the old key")
	}
}

func TestARefusalNamesItsCauseAndSpendsNothing(t *testing.T) {
	g := start(t)
	g.refuses(g.joiner(time.Nanosecond), "has expired")
	good := g.joiner(time.Hour)
	good.Token.Pin([]trust.Peer{{Address: g.address, Key: g.Identity.KeyFingerprint()}})
	good.Token = must(ParseToken(good.Token.Encode()))
	other := []trust.Peer{{Address: g.address, Key: must(g.Identity.NewNode("n1")).KeyFingerprint()}}
	for cause, spoil := range map[string]func(*Joiner){
		"doesn't know this token": func(j *Joiner) { j.Token.Secret[0]++ },
		"another grid":            func(j *Joiner) { j.Token.Authority[0]++ },
		"none of the nodes that":  func(j *Joiner) { j.Token.Pin(other) },
		"incompatible versions":   func(j *Joiner) { j.Link.Versions = link.Versions{Oldest: 9, Newest: 9} },
		"the limit is 5s":         func(j *Joiner) { j.Link.Now = func() time.Time { return time.Now().Add(50 * time.Second) } },
		"a node's name":           func(j *Joiner) { j.Name = "N/2" },
		"one of its addresses":    func(j *Joiner) { j.Address = "0.0.0.0:9400" },
	} {
		j := good
		spoil(&j)
		g.refuses(j, cause)
	}
	good.Token.Addresses = []string{"down:1", g.address}
	good.Link.Dial = func(_ context.Context, address string) (net.Conn, error) {
		if address != g.address {
			return nil, errors.New("down")
		}
		return net.Dial("tcp", address)
	}
	must(good.Join(t.Context()))
}

func TestATokenIsOneWordAndAnyTypingErrorIsNoticed(t *testing.T) {
	word := Token{Addresses: []string{"[::1]:9400", "b:1"}}.Encode()
	if !regexp.MustCompile(`^[a-z][\w-]+$`).MatchString(word) {
		t.Errorf("%q needs quoting", word)
	}
	for i := range word {
		for _, typed := range []string{word[:i], word[:i] + string(word[i]^1) + word[i+1:]} {
			if _, err := ParseToken(typed); !errors.Is(err, ErrMalformed) {
				t.Errorf("%q: %v", typed, err)
			}
		}
	}
}

func FuzzToken(f *testing.F) {
	f.Add(Token{Addresses: []string{"a:1"}}.Encode())
	f.Fuzz(func(t *testing.T, word string) {
		if token, err := ParseToken(word); err == nil && !reflect.DeepEqual(must(ParseToken(token.Encode())), token) {
			t.Error("the token changed")
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add(must(json.Marshal(request{Name: "n", Address: "a:1", Certificate: must(must(trust.NewKey()).Request())})))
	f.Fuzz(func(t *testing.T, data []byte) {
		var r request
		_ = json.Unmarshal(data, &r)
		if node, err := r.node(); err == nil && (node.Key == "" || strings.ContainsAny(node.Name, "/:")) {
			t.Errorf("accepted %+v", node)
		}
	})
}
