package registry

import (
	"context"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/trust"
)

// Peer returns what a machine must remember of a node to reach it and to know it.
func (n Node) Peer() trust.Peer { return trust.Peer{Name: n.Name, Address: n.Address, Key: n.Key} }

// Roster returns the nodes as peers. It leaves out those that have yet to join a recovered grid.
func Roster(nodes []Node) (roster trust.Roster) {
	for _, node := range nodes {
		if node.Address != "" {
			roster = append(roster, node.Peer())
		}
	}
	return roster
}

// CheckMember fails with ErrNotMember unless a node has a key at this moment. It is for handing
// out a secret, for which the nodes as last known won't do.
func (p *Pool) CheckMember(ctx context.Context, name, key string) error {
	record := p.registry.nodeKey(name)
	result, err := p.registry.read(ctx, kv.Span{Key: record})
	if err != nil {
		return err
	}
	node, err := decode[Node](result.Get(record))
	if err == nil && (node.Key == "" || node.Key != key) {
		return ErrNotMember
	}
	return err
}
