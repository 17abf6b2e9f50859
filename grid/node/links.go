package node

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// links are a head's sessions with the nodes' gates. Each node has a goroutine that keeps it connected.
type links struct {
	mu    sync.Mutex
	pokes map[string]chan struct{}
}

// tendLinks starts a goroutine for each node, also for those that join later, and wakes them when a session ends.
func (t *Takeover) tendLinks() {
	for t.ctx.Err() == nil {
		state, changed := t.node.observer.State()
		t.links.mu.Lock()
		if t.links.pokes == nil {
			t.links.pokes = map[string]chan struct{}{}
		}
		for _, member := range state.Nodes {
			if t.links.pokes[member.Name] == nil {
				poke := make(chan struct{}, 1)
				t.links.pokes[member.Name] = poke
				t.tending.Go(func() { t.tendLink(member.Name, poke) })
			}
		}
		t.links.mu.Unlock()
		select {
		case <-changed:
		case <-t.queue.Changed():
		case <-t.ctx.Done():
		}
		t.pokeLinks()
	}
}

func (t *Takeover) pokeLinks() {
	t.links.mu.Lock()
	defer t.links.mu.Unlock()
	for _, poke := range t.links.pokes {
		select {
		case poke <- struct{}{}:
		default:
		}
	}
}

// tendLink keeps one node connected, and the pool told whether it is.
func (t *Takeover) tendLink(name string, poke <-chan struct{}) {
	beat, welcomed := t.node.config.Timeouts.beat(), 0
	for t.ctx.Err() == nil {
		e, state := t.engine.Load(), t.queue.State(name)
		switch _, member := t.node.addressOf(name); {
		case !member: // It has been removed, and another may join under its name.
			t.queue.Disconnect(name)
		case !state.Connected:
			if e != nil && state.Err != nil {
				e.NodeDown(name, state.Err)
			}
			if t.queue.Connect(t.ctx, name) != nil {
				pause.For(t.ctx, beat)
			}
			continue
		case e != nil && (welcomed != state.Sessions || hasDrivesAway(e, name)):
			if t.welcome(e, name, state.Paths) {
				welcomed = state.Sessions
			}
		}
		await(t.ctx, poke, 4*beat)
	}
}

func hasDrivesAway(e *engine.Engine, node string) bool {
	return slices.ContainsFunc(e.Pool.Drives(), func(d *pool.Drive) bool { return d.Away() && !d.Vacated() && d.Node() == node })
}

// welcome takes in a node's drives, and reports whether it need not be tried again.
func (t *Takeover) welcome(e *engine.Engine, name string, paths []string) bool {
	arrivals, err := e.Welcome(paths...)
	if err != nil && t.ctx.Err() == nil {
		t.node.log.Warn("could not take in a node's drives", "node", name, "error", err)
	}
	done := err == nil
	for _, refusal := range arrivals.Refused {
		if device.Away(refusal.Err) {
			done = false
		} else {
			t.node.log.Warn("drive not used", "path", refusal.Path, "error", refusal.Err)
		}
	}
	return done
}

func (t *Takeover) connectedPaths() (paths []string) {
	for _, member := range t.node.members() {
		if state := t.queue.State(member.Name); state.Connected {
			paths = append(paths, state.Paths...)
		}
	}
	return paths
}

// awaitLinks waits for the nodes that are about to answer. A takeover usually follows the loss of one
// node or site, so it gives the last of those only a moment, and several only until they count as silent.
func (t *Takeover) awaitLinks(ctx context.Context) error {
	timeouts := t.node.config.Timeouts
	for began := time.Now(); ctx.Err() == nil; pause.For(ctx, timeouts.beat()/50) {
		missing, waited := t.absent(), time.Since(began)
		if t.reachesMostNodes() && (len(missing) == 0 || inOneDomain(missing) && waited > timeouts.beat()/2 || waited > timeouts.Silence) {
			return nil
		}
	}
	all := len(t.node.members())
	return fmt.Errorf("it could attach only %d of the %d nodes", all-len(t.absent()), all)
}
