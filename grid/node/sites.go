package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/registry"
)

var errWitness = errors.New("it is a witness, which has no drives")

// sites returns the site of each node, or nothing until etcd has answered.
func (n *Node) sites() map[string]string {
	state, _ := n.observer.State()
	sites := make(map[string]string, len(state.Nodes))
	for _, member := range state.Nodes {
		sites[member.Name] = member.Site
	}
	return sites
}

// watchSites ends the term when a node has moved to another site. The next head opens the pool with its drives there.
func (t *Takeover) watchSites(ctx context.Context, e *engine.Engine) {
	for ctx.Err() == nil {
		_, changed := t.node.observer.State()
		sites := t.node.sites()
		for _, d := range e.Pool.Drives() {
			if site, known := sites[d.Node()]; known && site != d.Site() {
				t.Resign(fmt.Errorf("the site of %s has changed from %q to %q", d.Node(), d.Site(), site))
				return
			}
		}
		await(ctx, changed, t.node.config.Timeouts.Lease)
	}
}

// locateDrives returns the root that this head opens the pool with.
func (t *Takeover) locateDrives() ([]byte, error) {
	return pool.WithSites(t.term.Root().Data, t.node.sites())
}

func (t *Takeover) isConnected(member registry.Node) bool {
	return t.queue.State(member.Name).Connected
}

func (t *Takeover) reachesMostNodes() bool { return registry.Quorum(t.node.members(), t.isConnected) }

// absent returns the nodes that have no session.
func (t *Takeover) absent() []registry.Node {
	return slices.DeleteFunc(slices.Clone(t.node.members()), t.isConnected)
}

func inOneDomain(nodes []registry.Node) bool {
	return !slices.ContainsFunc(nodes, func(n registry.Node) bool { return n.Domain() != nodes[0].Domain() })
}
