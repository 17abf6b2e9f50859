package node

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/grid/link"
)

// Removed is closed once this node has learned that it was removed from the grid.
func (n *Node) Removed() <-chan struct{} { return n.removed }

// watchMembership finds out whether this node has been removed. etcd may shut out such a node, so it also asks the others.
func (n *Node) watchMembership(ctx context.Context) {
	key := n.config.Identity.KeyFingerprint()
	for turn := 0; ctx.Err() == nil; turn++ {
		state, changed := n.observer.State()
		removed := state.WasRemoved(key)
		if members := n.members(); !removed && state.Err != nil && len(members) > 0 {
			_, err := n.probe(ctx, members[turn%len(members)].Name, n.config.Timeouts.Lease)
			removed = errors.Is(err, link.ErrRemoved)
		}
		if removed {
			close(n.removed)
			return
		}
		await(ctx, changed, n.config.Timeouts.beat())
	}
}
