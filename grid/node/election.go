package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/registry"
)

// stand campaigns whenever there is no head, until ctx ends.
func (n *Node) stand(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		state, changed := n.observer.State()
		if state.Err == nil && state.Head != "" && state.Head != n.name {
			failures = min(failures, 1) // Another has had its turn, and old failures must not slow the next failover.
		}
		if state.Err != nil || state.Head != "" {
			await(ctx, changed, n.config.Timeouts.Lease)
			continue
		}
		if await(ctx, changed, n.handicap(state, failures)) {
			continue
		}
		began := time.Now()
		switch err := n.campaign(ctx, state); {
		case ctx.Err() != nil:
		case errors.Is(err, registry.ErrLost):
			await(ctx, changed, n.config.Timeouts.beat())
		case time.Since(began) > longTerm*n.config.Timeouts.Lease:
			failures = 1
			n.noteSetback(err)
		default:
			failures++
			n.noteSetback(err)
		}
	}
}

// longTerm is the number of leases after which a term counts as a success, however it ends.
const longTerm = 10

// await reports whether changed was closed, or ctx ended, before the time had passed.
func await(ctx context.Context, changed <-chan struct{}, limit time.Duration) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-timer.C:
		return false
	case <-changed:
	case <-ctx.Done():
	}
	return true
}

// handicap is how long this node lets others campaign first. The standbys go first, in their
// order. A node that has just failed goes last, and the more so the more often it has. A successor
// that the last head has named has a start on them all.
func (n *Node) handicap(state registry.State, failures int) time.Duration {
	var start time.Duration
	if state.Successor == n.name && failures <= 1 {
		return 0
	} else if state.Successor != "" {
		start = n.config.Timeouts.Silence
	}
	if self, _ := state.Node(n.name); self.Removal != "" {
		failures++
	}
	rank := slices.Index(state.Standbys, n.name)
	if rank < 0 {
		rank = len(state.Standbys)
	}
	if failures > 0 {
		rank = len(state.Standbys) + min(failures, 4)
	}
	return start + time.Duration(rank)*2*n.config.Timeouts.beat()
}

// noteSetback logs why this node isn't the head, unless the reason is the same as before.
func (n *Node) noteSetback(cause error) {
	if before := n.setback.Swap(&cause); cause != nil && (before == nil || *before == nil || (*before).Error() != cause.Error()) {
		n.log.Warn("this node is not the head", "cause", cause)
	}
}

// campaign tries to become the head. If it does, it returns when its term has ended, and says why.
func (n *Node) campaign(ctx context.Context, state registry.State) error {
	if member, _ := state.Node(n.name); member.Key != n.config.Identity.KeyFingerprint() {
		return registry.ErrNotMember
	}
	if err := cmp.Or(n.config.Fit(), n.KeyProblem()); err != nil {
		return err
	}
	highestTerm, err := n.canvass(ctx, state.Nodes)
	if err != nil {
		return err
	}
	attempt, cancel := context.WithTimeout(ctx, n.config.Timeouts.Lease)
	term, err := n.pool.Campaign(attempt, n.name, highestTerm)
	cancel()
	if err != nil {
		return err
	}
	return n.lead(ctx, term)
}

// canvass fails unless a quorum of the nodes answers and agrees with this one's clock. It returns the highest term that they have seen.
func (n *Node) canvass(ctx context.Context, members []registry.Node) (highestTerm uint64, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		name string
		term uint64
		err  error
	}
	answers := make(chan answer, len(members))
	for _, member := range members {
		go func() {
			info, err := n.probeClock(ctx, member.Name)
			answers <- answer{member.Name, info.Term, err}
		}()
	}
	var failures []string
	agreeing := map[string]bool{}
	for range members {
		a := <-answers
		if highestTerm = max(highestTerm, a.term); a.err != nil {
			failures = append(failures, a.err.Error())
		} else if agreeing[a.name] = true; registry.Quorum(members, func(m registry.Node) bool { return agreeing[m.Name] }) {
			return highestTerm, nil
		}
	}
	slices.Sort(failures)
	return 0, fmt.Errorf("a head needs most of the %d nodes, counted by site, and this one has %d: %s", len(members), len(agreeing), strings.Join(failures, "; "))
}

// probeClock is probe that also fails for a node whose clock is far from this one's.
func (n *Node) probeClock(ctx context.Context, name string) (gate.Info, error) {
	info, err := n.probe(ctx, name, n.config.Timeouts.Lease)
	if err != nil {
		return info, fmt.Errorf("%s: %w", name, err)
	}
	return info, checkSkew(name, info.Wall.Sub(n.config.Clock.Wall()))
}

func checkSkew(name string, ahead time.Duration) error {
	if ahead.Abs() > maxSkew {
		return fmt.Errorf("the clock of %s is %v from this node's, and may be %v at most", name, ahead.Abs().Round(time.Second), maxSkew)
	}
	return nil
}
