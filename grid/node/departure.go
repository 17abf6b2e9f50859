package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/grid/registry"
)

// Departures is what a head needs from its daemon to remove a node.
type Departures interface {
	// CanSpareVote fails if etcd would have no quorum without a node, and RemoveVote takes the node out of etcd.
	CanSpareVote(ctx context.Context, node string) error
	RemoveVote(ctx context.Context, node string) error
	// Dismiss has a node answer its clients and take no more. The removal goes on however that ends.
	Dismiss(ctx context.Context, node string)
	// StepDown ends this node's term in favor of another node.
	StepDown(ctx context.Context, t *Takeover) error
}

// departures is a head's state for draining and removing nodes.
//
// That a node is draining is in the pool's root, and that it is to be removed is in etcd. So any head can
// go on with either, and each step may be repeated.
type departures struct {
	deciding  sync.Mutex // held from reading a node's record until it has been acted on
	obstacles sync.Map   // of error, by name: what has held up a removal
}

// Departure is how far the draining or the removal of a node has come.
type Departure struct {
	repair.NodeDrain
	// Obstacle is what holds up its removal, if anything does.
	Obstacle error
}

// Departure reports on a node. The storage must be open.
func (t *Takeover) Departure(name string) Departure {
	d := Departure{NodeDrain: t.engine.Load().Repair.NodeDrain(name)}
	if obstacle, held := t.departures.obstacles.Load(name); held {
		d.Obstacle = obstacle.(error)
	}
	return d
}

// decide calls act with a member's current record, while nothing else changes the state of a departure.
func (t *Takeover) decide(ctx context.Context, name string, act func(context.Context, registry.Node) error) error {
	t.departures.deciding.Lock()
	defer t.departures.deciding.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 3*t.node.config.Timeouts.Lease)
	defer cancel()
	nodes, err := t.node.registry.Nodes(ctx)
	if err != nil {
		return fault.Newf(fault.Unavailable, "the grid's nodes can't be read: %v", err)
	}
	member, found := registry.State{Nodes: nodes}.Node(name)
	if !found {
		return errNoSuchNode(name)
	}
	return act(ctx, member)
}

// ErrNoSuchNode means that a name is not that of a member.
var ErrNoSuchNode = errors.New("the grid has no such node")

func errNoSuchNode(name string) error {
	return fmt.Errorf("%w: %.40q; `basalt node list` shows the names", ErrNoSuchNode, name)
}

// Drain starts to move all data off a node, which stays a member.
func (t *Takeover) Drain(ctx context.Context, name string) error {
	return t.decide(ctx, name, func(context.Context, registry.Node) error { return t.engine.Load().Repair.DrainNode(name) })
}

// Remove starts to drain a node, which leaves the grid once it is empty.
func (t *Takeover) Remove(ctx context.Context, name string) error {
	return t.decide(ctx, name, func(ctx context.Context, member registry.Node) error {
		if member.Removal != "" {
			return nil
		}
		if err := t.canDoWithout(ctx, name); err != nil {
			return err
		}
		if err := t.engine.Load().Repair.DrainNode(name); err != nil {
			return err
		}
		return t.recordRemoval(ctx, member, registry.Emptying)
	})
}

// Keep calls off a node's draining or removal.
func (t *Takeover) Keep(ctx context.Context, name string) error {
	return t.decide(ctx, name, func(ctx context.Context, member registry.Node) error {
		if err := t.recordRemoval(ctx, member, ""); err != nil {
			return err
		}
		t.departures.obstacles.Delete(name)
		return t.engine.Load().Repair.UndrainNode(name)
	})
}

func (t *Takeover) recordRemoval(ctx context.Context, member registry.Node, stage registry.Removal) error {
	switch err := t.term.SetRemoval(ctx, member, stage); {
	case errors.Is(err, registry.ErrRemovalIsFinal):
		return fault.Newf(fault.InvalidRequest, "it is too late to keep %s: %v. It can join again once it has left", member.Name, err)
	case err != nil:
		return fault.Newf(fault.Unavailable, "the change may not have been recorded: %v", err)
	}
	// The status comes from the observer, and must show the change once the caller has been answered.
	for state, changed := t.node.observer.State(); ctx.Err() == nil; state, changed = t.node.observer.State() {
		if seen, found := state.Node(member.Name); !found || (seen.Removal == "") == (stage == "") {
			break
		}
		await(ctx, changed, t.node.config.Timeouts.beat())
	}
	return nil
}

// canDoWithout fails if the nodes that stay could not elect a head.
func (t *Takeover) canDoWithout(ctx context.Context, name string) error {
	staying := slices.DeleteFunc(t.Nodes(), func(s Status) bool { return s.Name == name || s.Removal != "" })
	var away []string
	var records []registry.Node
	for _, s := range staying {
		records = append(records, s.Node)
		if s.Err != nil {
			away = append(away, s.Name)
		}
	}
	switch {
	case !slices.ContainsFunc(staying, func(s Status) bool { return !s.Witness }):
		return fault.Newf(fault.InvalidRequest, "%s is the grid's last node with drives: add another first", name)
	case !registry.Quorum(records, func(n registry.Node) bool { return !slices.Contains(away, n.Name) }):
		return fault.Newf(fault.InvalidRequest, "without %s, too few nodes would be left to elect a head: first bring back or remove %s", name, strings.Join(away, ", "))
	}
	if err := t.node.config.Departures.CanSpareVote(ctx, name); err != nil {
		return fault.New(fault.InvalidRequest, err.Error())
	}
	return nil
}

// tendRemovals takes each removal as far as it can go, again and again.
func (t *Takeover) tendRemovals(ctx context.Context, e *engine.Engine) {
	for ; ctx.Err() == nil; pause.For(ctx, t.node.config.Timeouts.beat()) {
		for _, member := range t.node.members() {
			if member.Removal == "" {
				continue
			}
			if err := t.advanceRemoval(ctx, e, member); err == nil || errors.Is(err, ErrNoSuchNode) {
				t.departures.obstacles.Delete(member.Name)
			} else if ctx.Err() == nil {
				t.departures.obstacles.Store(member.Name, err)
			}
		}
	}
}

func (t *Takeover) advanceRemoval(ctx context.Context, e *engine.Engine, member registry.Node) error {
	n, name, empty := t.node, member.Name, false
	err := t.decide(ctx, name, func(ctx context.Context, current registry.Node) error {
		if member = current; member.Removal == "" {
			return nil
		}
		// This also covers a drive that has been added since.
		if err := e.Repair.DrainNode(name); err != nil || !e.Repair.NodeDrain(name).Done {
			return err
		}
		if err := t.canDoWithout(ctx, name); err != nil {
			return err
		}
		if empty = true; name == n.name {
			return nil
		}
		return t.recordRemoval(ctx, member, registry.Final)
	})
	switch {
	case err != nil || !empty:
		return err
	case name == n.name:
		return n.config.Departures.StepDown(ctx, t)
	}
	if err := e.Repair.RemoveNode(name); err != nil {
		return err
	}
	if t.isConnected(member) {
		n.config.Departures.Dismiss(ctx, name)
	}
	return t.decide(ctx, name, func(ctx context.Context, _ registry.Node) error { return t.expel(ctx, member) })
}

// expel ends the membership of a node that has no drives any more.
func (t *Takeover) expel(ctx context.Context, member registry.Node) error {
	n := t.node
	if err := t.canDoWithout(ctx, member.Name); err != nil {
		return err
	}
	// The vote goes first, since etcd's ports admit only members.
	if err := n.config.Departures.RemoveVote(ctx, member.Name); err != nil {
		return err
	}
	if err := n.registry.RemoveNode(ctx, member); err != nil {
		return err
	}
	n.log.Info("removed a node from the grid", "node", member.Name)
	return nil
}

// CheckFormat fails unless every node runs a program that reads a format of the pool, as far as it has last said.
func (t *Takeover) CheckFormat(ctx context.Context, format int) error {
	ctx, cancel := context.WithTimeout(ctx, 3*t.node.config.Timeouts.Lease)
	defer cancel()
	nodes, err := t.node.registry.Nodes(ctx)
	if err != nil {
		return fault.Newf(fault.Unavailable, "the grid's nodes can't be read: %v", err)
	}
	var behind []string
	for _, member := range nodes {
		if member.Format < format {
			behind = append(behind, fmt.Sprintf("%s (%s)", member.Name, member.Version))
		}
	}
	if len(behind) > 0 {
		return fault.Newf(fault.InvalidRequest, "format %d can't be read by the program on %s: start the new release there, or remove the node", format, strings.Join(behind, ", "))
	}
	return nil
}
