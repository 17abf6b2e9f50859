package registry_test

import (
	"testing"

	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/registry"
)

func TestARemovalOutlastsARestartAndIsRemembered(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view, ctx := c.View(), t.Context()
		r, node := open(view), registry.Node{Name: "b", Address: "b:1", Key: "key"}
		expect(t, r.AddNode(ctx, node), nil)
		term := elect(t, r, "a")
		state := func() registry.State {
			s, err := r.Pool("p").State(ctx)
			expect(t, err, nil)
			return s
		}
		failWrites(view, kvtest.LoseReply)
		expect(t, term.SetRemoval(ctx, node, registry.Final), nil)
		node.Version = "newer"
		expect(t, r.UpdateNode(ctx, node), nil)
		expect(t, term.SetRemoval(ctx, node, ""), registry.ErrRemovalIsFinal)

		expect(t, r.RemoveNode(ctx, registry.Node{Name: "b", Key: "its predecessor's"}), nil)
		if _, found := state().Node("b"); !found {
			t.Fatal("the removal of an earlier machine of that name took this one")
		}
		failWrites(view, kvtest.LoseReply)
		expect(t, r.RemoveNode(ctx, node), nil)
		if s := state(); len(s.Nodes) != 0 || len(s.Removed) != 1 || !s.WasRemoved("key") {
			t.Errorf("after the removal: %+v", s)
		}

		expect(t, term.SetSuccessor(ctx, "c"), nil)
		expect(t, term.Resign(ctx), nil)
		named := state().Successor
		elect(t, r, "c")
		if later := state().Successor; named != "c" || later != "" {
			t.Errorf("the successor is %q, and in the next term %q", named, later)
		}
	})
}
