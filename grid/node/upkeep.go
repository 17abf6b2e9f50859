package node

import (
	"context"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/masterkey"
)

func (n *Node) newKeeper() *masterkey.Keeper {
	return &masterkey.Keeper{
		File: n.config.KeyFile, Records: n.pool, Client: n.dialer.Client(masterkey.Service), Patience: n.config.Timeouts.Lease, Log: n.log,
		Nodes: func() (names []string) {
			for _, member := range n.members() {
				names = append(names, member.Name)
			}
			return names
		},
	}
}

// KeyProblem returns why this node's file lacks the grid's current master key, or nil.
func (n *Node) KeyProblem() error { return n.keys.Problem() }

// RotateMasterKey gives the grid a new master key.
func (t *Takeover) RotateMasterKey(ctx context.Context, core *appliance.Core) (masterkey.Outcome, error) {
	return t.rotator().Rotate(ctx, core)
}

// Upkeep keeps the pool's copy of the configuration current, and completes a rotation of the master key, until ctx ends.
func (t *Takeover) Upkeep(ctx context.Context, core *appliance.Core) {
	n := t.node
	for newest := t.Config; ctx.Err() == nil; pause.For(ctx, n.config.Timeouts.Lease/3) {
		if state, _ := n.observer.State(); state.ConfigRevision > newest.Revision {
			reading, cancel := context.WithTimeout(ctx, n.config.Timeouts.Lease)
			if stored, err := n.StoredConfig(reading); err == nil {
				newest = stored
			}
			cancel()
		}
		if err := core.KeepGridConfig(appliance.GridConfig(newest)); err != nil {
			n.log.Debug("the pool doesn't take its copy of the configuration yet", "error", err)
		}
		if _, err := t.rotator().Settle(ctx, core); err != nil {
			n.log.Debug("the master key's rotation can't go on yet", "error", err)
		}
	}
}

func (t *Takeover) rotator() *masterkey.Rotator {
	return &masterkey.Rotator{Keeper: t.node.keys, Term: t.term, Present: func(node string) bool { return t.queue.State(node).Connected }}
}
