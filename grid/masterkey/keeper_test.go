package masterkey

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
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

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// afterTwoRotations returns the keeper of a node that has missed both, and the three keys, newest first. The
// only other node has them all, and its port takes any certificate of the grid, as if its list of nodes were old.
func afterTwoRotations(t *testing.T, stillMember bool) (*Keeper, []string) {
	ctx, first := t.Context(), must(trust.NewGrid("pool", "n1"))
	second, listener := must(first.NewNode("n2")), must(net.Listen("tcp", "127.0.0.1:0"))
	records := registry.New(kvtest.New().View(), first.Grid, registry.Options{})
	keeper := func(id *trust.Identity) *Keeper {
		client := must(link.NewDialer(id, func(string) (string, bool) { return listener.Addr().String(), true }, link.Options{})).Client(Service)
		t.Cleanup(client.Close)
		return &Keeper{
			File: filepath.Join(t.TempDir(), "master.key"), Records: records.Pool(id.Pool), Client: client,
			Nodes: func() []string { return []string{first.Name} }, Patience: time.Minute, Log: slog.New(slog.DiscardHandler),
		}
	}
	present, away := keeper(first), keeper(second)
	must(keyring.Create(present.File))
	check(t, os.WriteFile(away.File, must(os.ReadFile(present.File)), 0o600))
	must(keyring.Rotate(present.File))
	keys := must(keyring.Rotate(present.File)).Fingerprints()

	registered := second
	if !stillMember {
		registered = must(first.NewNode(second.Name))
	}
	check(t, records.AddNode(ctx, registry.Node{Name: second.Name, Key: registered.KeyFingerprint()}))
	term := must(present.Records.Campaign(ctx, first.Name, 0))
	defer term.Abandon()
	check(t, term.ChangeMasterKeys(ctx, func(registry.MasterKeys) (registry.MasterKeys, error) {
		return registry.MasterKeys{Current: keys[0], Old: []string{keys[2], keys[1]}}, nil
	}))

	port, done := must(link.NewServer(first, link.Options{})), make(chan error)
	present.Register(port)
	go func() { done <- port.Serve(ctx, listener) }()
	t.Cleanup(func() { check(t, <-done) })
	return away, keys
}

// If the second rotation was cut short, the pool is under the key in the middle.
func TestANodeThatReturnsFetchesEveryKeyThatThePoolMayBeUnder(t *testing.T) {
	away, keys := afterTwoRotations(t, true)
	check(t, away.Ready(t.Context()))
	if held := must(keyring.Load(away.File)).Fingerprints(); held[0] != keys[0] || !slices.Contains(held, keys[1]) {
		t.Errorf("it has %v of %v", held, keys)
	}
}

func TestANodeThatHasBeenReplacedIsGivenNoKey(t *testing.T) {
	away, keys := afterTwoRotations(t, false)
	err := away.Ready(t.Context())
	if held := must(keyring.Load(away.File)).Fingerprints(); err == nil || !slices.Equal(held, keys[2:]) {
		t.Errorf("it has %v of %v: %v", held, keys, err)
	}
}
