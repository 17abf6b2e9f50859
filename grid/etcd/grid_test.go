package etcd

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// loopback returns an address on a loopback host of its own, so that the ports after it are free too.
func loopback() string {
	return fmt.Sprintf("127.%d.%d.%d:9400", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250))
}

type node struct {
	Config
	*Cluster
}

// grid is nodes in this process.
type grid struct {
	testing.TB
	ctx   context.Context
	nodes []*node
}

// newGrid founds a cluster and registers the nodes. Only the first is running.
func newGrid(t testing.TB, nodes int) *grid {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	g, id := &grid{TB: t, ctx: ctx}, must(trust.NewGrid("p", "n0"))
	var peers []trust.Peer
	for i := range nodes {
		name := fmt.Sprint("n", i)
		n := &node{Config: Config{Identity: must(id.NewNode(name)), Folder: trust.Folder(t.TempDir()), Address: loopback(),
			Log: slog.New(slog.NewTextHandler(t.Output(), nil)).With("node", name)}}
		g.nodes, peers = append(g.nodes, n), append(peers, trust.Peer{Name: name, Address: n.Address, Key: n.Identity.KeyFingerprint()})
		check(t, n.Folder.SavePeers(peers))
	}
	t.Cleanup(func() { g.stop(g.nodes...) })
	check(t, Found(g.nodes[0].Config))
	g.start(g.nodes[0])
	for _, n := range g.nodes {
		check(t, g.nodes[0].registry().AddNode(ctx, registry.Node{Name: n.Identity.Name, Address: n.Address, Key: n.Identity.KeyFingerprint()}))
	}
	return g
}

func (n *node) registry() *registry.Registry {
	return registry.New(n.Store(), n.Identity.Grid, registry.Options{})
}

func (g *grid) start(nodes ...*node) {
	for _, n := range nodes {
		n.Cluster = must(Open(n.Config))
	}
}

func (g *grid) stop(nodes ...*node) {
	for _, n := range nodes {
		if n.Cluster != nil {
			check(g, n.Close())
			n.Cluster = nil
		}
	}
}

// settle waits until a node sees this many members, which all vote and answer, and are none of the former ones.
func (g *grid) settle(n *node, count int, former ...uint64) {
	g.Helper()
	eventually(g, fmt.Sprint(count, " members vote"), func() bool {
		members, report := must(n.client.listMembers(g.ctx)), n.Report(g.ctx)
		return len(members) == count && len(report.Voters) == count && report.Spare() == (count-1)/2 &&
			!slices.ContainsFunc(members, func(m member) bool { return m.learner || slices.Contains(former, m.id) })
	})
}

// intact checks that a node can write, and reads what was written first.
func (g *grid) intact(n *node) {
	g.Helper()
	must(n.registry().SetConfig(g.ctx, n.Identity.Secret, nil))
	if !slices.ContainsFunc(must(n.registry().Nodes(g.ctx)), func(m registry.Node) bool { return m.Name == "n0" }) {
		g.Error("the records are gone")
	}
}

func readAll() kv.Txn { return kv.Txn{Read: []kv.Span{{Key: "/", Prefix: true}}} }
