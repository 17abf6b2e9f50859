package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
)

// ErrHandedOver is why a term ends whose head has made way for another.
var ErrHandedOver = errors.New("it has handed over")

// heir returns the node that is being readied to take over, or "".
func (t *Takeover) heir() string {
	if name := t.successor.Load(); name != nil {
		return *name
	}
	return ""
}

// Candidates returns the nodes that could take over, those first that would be the quickest.
func (t *Takeover) Candidates() (names []string) {
	fit := slices.DeleteFunc(t.Nodes(), func(s Status) bool { return s.Role == Head || unfitToLead(s) != nil })
	for _, following := range []bool{true, false} {
		for _, s := range fit {
			if s.Following == following {
				names = append(names, s.Name)
			}
		}
	}
	return names
}

func unfitToLead(s Status) error {
	switch {
	case s.Witness:
		return errWitness
	case s.Err != nil:
		return fmt.Errorf("it is away: %w", s.Err)
	case s.Removal != "":
		return errors.New("it is being removed")
	}
	return s.Problem
}

// Ready makes a node a standby, and waits until it could take over without a pause, for the index or for a lease.
// The node stays a standby at least until release is called.
func (t *Takeover) Ready(ctx context.Context, name string) (release func(), _ error) {
	t.successor.Store(&name)
	release = func() { t.successor.Store(nil) }
	for ; ctx.Err() == nil; pause.For(ctx, t.node.config.Timeouts.beat()/10) {
		nodes := t.Nodes()
		i := slices.IndexFunc(nodes, func(s Status) bool { return s.Name == name })
		if i < 0 {
			return release, errNoSuchNode(name)
		} else if err := unfitToLead(nodes[i]); err != nil {
			return release, fault.Newf(fault.InvalidRequest, "%s can't be the head: %v", name, err)
		} else if nodes[i].Following && t.queue.Lease().OutlivesOlder() {
			return release, nil
		}
	}
	return release, fault.Newf(fault.InvalidRequest, "%s is not ready yet, and may still be loading its copy of the index: try again later", name)
}

// HandOver ends the term, and has a node campaign before all others. If that can't be recorded, the term goes on.
func (t *Takeover) HandOver(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, t.node.config.Timeouts.Lease)
	defer cancel()
	if err := t.term.SetSuccessor(ctx, name); err != nil {
		return fault.Newf(fault.Unavailable, "the successor can't be recorded: %v", err)
	}
	t.Resign(fmt.Errorf("%w to %s", ErrHandedOver, name))
	return nil
}
