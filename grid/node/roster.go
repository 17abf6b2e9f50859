package node

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// admitMember takes only the key that the grid has registered under a node's name, as last known.
func (n *Node) admitMember(holder trust.Holder) error {
	if err := registry.Roster(n.members()).Admit(holder); err != nil {
		return fmt.Errorf("%w, as far as %s knows", err, n.name)
	}
	return nil
}

// reviewPeers cuts the connections of a node as soon as it is known to have been removed or replaced.
func (n *Node) reviewPeers(ctx context.Context) {
	for ctx.Err() == nil {
		_, changed := n.observer.State()
		n.port.Review()
		n.dialer.Review()
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}
