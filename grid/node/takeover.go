package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/registry"
)

// Takeover is one term of this node as the head.
type Takeover struct {
	// Config is the grid's newest configuration, which the core must be opened with.
	Config registry.Config

	node     *Node
	term     *registry.Term
	root     []byte // the term's, with each node's present site
	queue    *gate.Queue
	follower *store.Follower // the standby's index, which the core goes on from
	// ctx ends with the term, and end gives the reason.
	ctx context.Context
	end context.CancelCauseFunc

	engine atomic.Pointer[engine.Engine] // nil until the storage is open
	born   chan struct{}                 // closed once the pool has had drives enough for its parity
	links  links
	basis  leaseBasis
	// olderGuarantors are nodes on which the read lease of an older head may rest.
	olderGuarantors []string
	standbys        standbys
	tending         sync.WaitGroup
	vacated         sync.Once

	departures departures
	successor  atomic.Pointer[string] // the node that is being readied to take over
}

// lead serves one term, and returns why it has ended.
func (n *Node) lead(ctx context.Context, term *registry.Term) error {
	n.log.Info("taking over as the head", "term", term.Number())
	t := &Takeover{node: n, term: term, born: make(chan struct{})}
	t.ctx, t.end = context.WithCancelCause(ctx)
	t.queue = gate.NewQueue(gate.QueueOptions{
		Term: term.Number(), Local: n.gate, Dial: n.dialer.For(gateService), Clock: n.config.Clock, Timeouts: n.config.Timeouts.gate(),
	})
	n.head.Store(t)
	t.tending.Go(t.watchRivals)
	t.tending.Go(t.watchClock)
	t.tending.Go(t.tendLinks)

	err := t.prepare()
	if err == nil {
		err = n.config.Lead(t.ctx, t)
	}
	t.end(cmp.Or(err, errors.New("its core has been closed")))
	n.head.Store(nil)
	_ = t.queue.Close() // a node that misses the goodbye makes the next head wait out the lease
	t.tending.Wait()
	go t.vacate() // the next head need not wait for this node's index
	n.standby.Start()
	t.vacate()
	return fmt.Errorf("its term %d has ended: %w", term.Number(), context.Cause(t.ctx))
}

// vacate lets other nodes campaign. A second call waits for the first.
func (t *Takeover) vacate() {
	t.vacated.Do(func() {
		if err := t.term.Resign(context.WithoutCancel(t.ctx)); err != nil {
			t.node.log.Debug("could not resign, so the lease in etcd runs out by itself", "error", err)
		}
	})
}

// watchRivals ends the term when etcd or a gate knows of a higher one.
func (t *Takeover) watchRivals() {
	select {
	case <-t.term.Deposed():
		t.abdicate(registry.ErrDeposed)
	case <-t.queue.Fenced():
		t.abdicate(device.ErrFenced)
	case <-t.ctx.Done():
	}
}

// abdicate ends a term that can't go on. It lets go of the drives at once, so that every request
// which is still under way fails and the core can close. The next head need not wait for that.
func (t *Takeover) abdicate(cause error) {
	t.end(cause)
	_ = t.queue.Close() // as in lead
	go t.vacate()
}

// prepare does what must come before the core opens.
func (t *Takeover) prepare() (err error) {
	n := t.node
	t.follower = n.standby.Stop()
	ctx, cancel := context.WithTimeout(t.ctx, n.config.Timeouts.Lease)
	defer cancel()
	if t.Config, err = n.StoredConfig(ctx); err != nil {
		return fmt.Errorf("read the grid's configuration: %w", err)
	}
	if t.olderGuarantors, err = t.term.Guarantors(ctx); err != nil {
		return fmt.Errorf("read what the last head's lease rests on: %w", err)
	}
	recovery, err := n.registry.Recovery(ctx)
	if err != nil {
		return err
	}
	if recovery.Pending {
		return t.recoverStep(ctx, recovery)
	}
	if t.root, err = t.locateDrives(); err != nil {
		return err
	}
	if err := n.keys.Ready(ctx); err != nil {
		return err
	}
	return t.awaitLinks(ctx)
}

// Term returns the term's number.
func (t *Takeover) Term() uint64 { return t.term.Number() }

// Born is closed once the pool has had drives enough for its parity. Until then it has no ring for the
// read lease to rest on, so clients must not be served.
func (t *Takeover) Born() <-chan struct{} { return t.born }

// Equip makes a core's configuration that of the grid's head. The core must be opened with it once at most.
func (t *Takeover) Equip(config *appliance.Config) {
	lease, defects := t.queue.Lease(), t.node.config.Defects
	t.basis.lease = lease
	t.basis.setRing([]string{t.node.name}) // until the journal names the ring's nodes
	config.Queue, config.Paths, config.Follower = t.queue, t.connectedPaths(), t.follower
	config.Head = &pool.Head{Root: t.term, Current: t.root}
	config.NodesPresent = func() bool { return len(t.absent()) == 0 }
	config.OnRing = t.basis.setRing
	config.PlantRingOnOneNode = defects.RingOnOneNode
	if !defects.NoLeaseCheck {
		config.Lease = func() error {
			if t.engine.Load() == nil {
				return nil // The engine reads its own state as it opens, and shows that to nobody.
			}
			return lease.Check()
		}
	}
	config.Opened = t.opened
}

// opened starts to tend the storage, and waits until no older head can be serving.
func (t *Takeover) opened(ctx context.Context, e *engine.Engine) error {
	if err := t.checkConfig(ctx, e); err != nil {
		return err
	}
	t.engine.Store(e)
	t.pokeLinks()
	t.tendStorage(e)
	if ring := e.Journal.AttachedRingNodes(); len(ring) > 0 { // or else no head has served yet
		wait, err := t.queue.Lease().PredecessorWait(ring, t.olderGuarantors...)
		if err != nil {
			return err
		}
		pause.For(ctx, wait)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	t.basis.recorded = len(t.olderGuarantors) > 0
	t.reviewGuarantors(ctx, e)
	e.Go(func(ctx context.Context) { t.tendGuarantors(ctx, e) })
	return nil
}

// tendStorage runs what uses the engine, until that closes.
func (t *Takeover) tendStorage(e *engine.Engine) {
	e.Go(func(ctx context.Context) { t.watchStorage(ctx, e) })
	e.Go(func(ctx context.Context) { t.tendStandbys(ctx, e) })
	e.Go(func(ctx context.Context) { t.watchStateDirectory(ctx, e) })
	e.Go(func(ctx context.Context) { t.watchIndex(ctx, e) })
	e.Go(func(ctx context.Context) { t.watchSites(ctx, e) })
	e.Go(func(ctx context.Context) { t.tendRemovals(ctx, e) })
}

// watchStorage gives way when this head has been unable to write for a while, and another might do better.
func (t *Takeover) watchStorage(ctx context.Context, e *engine.Engine) {
	timeouts := t.node.config.Timeouts
	announceBirth := sync.OnceFunc(func() { close(t.born) })
	for able := time.Now(); ctx.Err() == nil; {
		changed := e.Pool.Changed()
		unwritable := e.Journal.Writable()
		if unwritable == nil || len(e.Journal.AttachedRingNodes()) > 0 {
			announceBirth()
		}
		switch {
		case e.Pool.Deposed() != nil:
			t.abdicate(e.Pool.Deposed())
			return
		case unwritable == nil && t.queue.Lease().Held(), t.reachesMostNodes():
			able = time.Now()
		case time.Since(able) > timeouts.Lease:
			t.abdicate(fmt.Errorf("it reaches too few nodes: %w", cmp.Or(unwritable, gate.ErrNoLease)))
			return
		}
		await(ctx, changed, timeouts.beat())
	}
}

// Resign ends the term in good order, so that another node can take over.
func (t *Takeover) Resign(cause error) { t.end(cause) }
