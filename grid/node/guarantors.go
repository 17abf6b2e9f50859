package node

import (
	"context"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/registry"
)

// leaseBasis is the nodes that a head's read lease rests on.
//
// Those are the ring's, and a ring leaves a node that is away. But in a read-only pool it can't. The head then
// records a quorum of nodes in etcd, its guarantors, and rests the lease on those. Every later head attaches
// a quorum too, and so one of them, and waits for the lease that it gave as for that of a node of the ring.
type leaseBasis struct {
	mu         sync.Mutex
	lease      *gate.Lease
	ring       []string
	guarantors []string // nil unless etcd is known to have exactly these

	// recorded says that etcd may have guarantors. Only one goroutine at a time uses it.
	recorded bool
}

func (b *leaseBasis) change(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if edit(); b.guarantors != nil {
		b.lease.Require(b.guarantors)
	} else {
		b.lease.Require(b.ring)
	}
}

func (b *leaseBasis) setRing(nodes []string) {
	if len(nodes) > 0 {
		b.change(func() { b.ring = nodes })
	}
}

func (b *leaseBasis) current() (ring, guarantors []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ring, b.guarantors
}

// wantedGuarantors returns nil unless the lease can't rest on the ring, and can on a quorum.
func (t *Takeover) wantedGuarantors(e *engine.Engine) (names []string) {
	if e.Journal.Writable() == nil {
		return nil
	}
	members := t.node.members()
	for _, member := range members {
		if t.isConnected(member) {
			names = append(names, member.Name)
		}
	}
	ring, _ := t.basis.current()
	if !slices.ContainsFunc(ring, func(node string) bool { return !slices.Contains(names, node) }) ||
		!registry.Quorum(members, func(n registry.Node) bool { return slices.Contains(names, n.Name) }) {
		return nil
	}
	return names
}

// reviewGuarantors must not be called before the older heads' leases are over, since it replaces their record.
func (t *Takeover) reviewGuarantors(ctx context.Context, e *engine.Engine) {
	b, wanted := &t.basis, t.wantedGuarantors(e)
	if _, present := b.current(); wanted == nil && !b.recorded || wanted != nil && slices.Equal(wanted, present) {
		return
	}
	b.change(func() { b.guarantors = nil })
	b.recorded = true
	ctx, cancel := context.WithTimeout(ctx, t.node.config.Timeouts.Lease)
	defer cancel()
	if t.term.SetGuarantors(ctx, wanted) == nil {
		b.change(func() { b.guarantors = wanted })
		b.recorded = wanted != nil
	}
}

func (t *Takeover) tendGuarantors(ctx context.Context, e *engine.Engine) {
	for ; ctx.Err() == nil; pause.For(ctx, t.node.config.Timeouts.beat()) {
		t.reviewGuarantors(ctx, e)
	}
}
