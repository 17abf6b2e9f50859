package node

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/basaltstore/basalt/grid/registry"
)

// Role is what a node does for the pool's metadata.
type Role string

// The roles.
const (
	Head    Role = "head"
	Standby Role = "standby"
	Member  Role = "member"
	Witness Role = "witness"
)

// roleOf returns the role of a node that is neither the head nor a standby.
func roleOf(member registry.Node) Role {
	if member.Witness {
		return Witness
	}
	return Member
}

// Status is a node as another sees it.
type Status struct {
	registry.Node
	Role Role
	// Err says why it can't be reached, and is nil if it can.
	Err error
	// Following says that a standby's index keeps up with the head's, and Lag by how many records it is behind.
	Following bool
	Lag       uint64
	// Problem is what is wrong with a node that can be reached, such as its clock.
	Problem error
	// WrongClock says that the problem is its clock.
	WrongClock bool
}

// Nodes describes every node as the head sees it. It doesn't wait.
func (t *Takeover) Nodes() (all []Status) {
	for _, member := range t.node.members() {
		session := t.queue.State(member.Name)
		s := Status{Node: member, Role: roleOf(member)}
		if session.Connected {
			s.Problem = checkSkew(member.Name, session.ClockOffset)
			s.WrongClock = s.Problem != nil
		} else {
			s.Err = cmp.Or(session.Err, errors.New("it has not answered yet"))
		}
		if member.Name == t.node.name {
			s.Role = Head
		}
		t.standbys.describe(&s)
		all = append(all, s)
	}
	return all
}

// Survey describes every node as this one sees it, for when no head can say. It asks each of them.
func (n *Node) Survey(ctx context.Context) []Status {
	state, _ := n.observer.State()
	members := n.members()
	all := make([]Status, len(members))
	var probes sync.WaitGroup
	for i, member := range members {
		probes.Go(func() {
			info, err := n.probe(ctx, member.Name, n.config.Timeouts.Silence)
			all[i] = Status{Node: member, Role: roleOf(member), Err: err}
			if err == nil {
				all[i].Problem = checkSkew(member.Name, info.Wall.Sub(n.config.Clock.Wall()))
				all[i].WrongClock = all[i].Problem != nil
			}
			if member.Name == state.Head && state.Err == nil {
				all[i].Role = Head
			}
		})
	}
	probes.Wait()
	return all
}

// Setback returns why this node last failed to become or to stay the head, or nil.
func (n *Node) Setback() error {
	if err := n.setback.Load(); err != nil {
		return *err
	}
	return nil
}

// GridID returns the id of the node's grid.
func (n *Node) GridID() string { return n.config.Identity.Grid }
