package node

import (
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// Peers returns the grid's nodes as last known.
func (n *Node) Peers() []trust.Peer { return registry.Roster(n.members()) }
