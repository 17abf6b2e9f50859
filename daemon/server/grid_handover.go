package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/grid/handover"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/server"
)

// The calls of a handover. The first is for every node, and the others are for the head.
const (
	doorPath     = "/v1/door"
	moveHeadPath = "/v1/move-head"
	servingPath  = "/v1/serving"
)

// glance is the time between two looks at something that a handover waits for.
const glance = 10 * time.Millisecond

func (m *member) newDoor() *handover.Door {
	c := m.daemon.Config
	return handover.NewDoor(handover.DoorConfig{
		Next: m.route.forwarder, Dir: string(c.StateDir), Patience: 2 * time.Duration(c.Grid.Lease),
		Term: func() (uint64, <-chan struct{}) {
			target, changed := m.route.targets.Current()
			return target.Term, changed
		},
	})
}

func (m *member) offerHandover(mux *http.ServeMux) {
	mux.Handle(doorPath, link.Answer(func(_ context.Context, _ link.Peer, order handover.Order) (handover.Load, error) {
		return m.door.Obey(order), nil
	}))
	mux.Handle(dismissPath, link.Answer(m.beDismissed))
	mux.Handle(servingPath, asHead(m, func(_ context.Context, s *service, _ nothing) (api.MovedHead, error) {
		return api.MovedHead{Head: m.node.Name(), Term: s.head.Term()}, nil
	}))
	mux.Handle(moveHeadPath, asHead(m, func(ctx context.Context, s *service, name string) (nothing, error) {
		if name == m.node.Name() {
			return nothing{}, nil
		}
		return nothing{}, s.handOver(ctx, name)
	}))
}

// moveHead runs on the node that was asked, since the head's routes end with its term.
func (m *member) moveHead(ctx context.Context, asked api.NodeName) (api.MovedHead, error) {
	if state, _ := m.node.State(); state.Err == nil {
		if _, known := state.Node(asked.Node); !known {
			return api.MovedHead{}, &api.Error{Status: http.StatusNotFound, Message: fmt.Sprintf("%v: %.40q", node.ErrNoSuchNode, asked.Node)}
		}
	}
	before, err := m.awaitHead(ctx, 0)
	if before.From = before.Head; err != nil || before.Head == asked.Node {
		return before, err
	}
	_, err = callHead[nothing](ctx, m, moveHeadPath, asked.Node)
	if refusal, ok := errors.AsType[*link.RemoteError](err); ok {
		return before, fault.Newf(fault.InvalidRequest, "%s stays the head: %v", before.Head, refusal)
	}
	after, lost := m.awaitHead(ctx, before.Term)
	switch after.From = before.Head; {
	case lost != nil:
		return after, errors.Join(lost, err)
	case after.Head != asked.Node:
		return after, fault.Newf(fault.InvalidRequest, "%s has taken over in place of %s, whose log says why", after.Head, asked.Node)
	}
	return after, nil
}

// awaitHead waits, as long as a request would, for a head that serves in a higher term than the one given.
func (m *member) awaitHead(ctx context.Context, above uint64) (api.MovedHead, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(m.daemon.Config.Grid.Hold))
	defer cancel()
	for ; ctx.Err() == nil; pause.For(ctx, glance) {
		asking, stop := context.WithTimeout(ctx, reportPatience)
		serving, err := callHead[api.MovedHead](asking, m, servingPath, nothing{})
		if stop(); err == nil && serving.Term > above {
			return serving, nil
		}
	}
	return api.MovedHead{}, fault.New(fault.Unavailable, "no new head has begun to serve; see `basalt status`")
}

// handOver ends the term at a moment when no request is under way, in favor of a node or, without a name, of the best one.
// If that can't be done in time, the term goes on.
func (s *service) handOver(ctx context.Context, name string) error {
	m, h := s.daemon.member, s.head
	ctx, cancel := context.WithTimeout(ctx, time.Duration(s.daemon.Config.Grid.Handover))
	defer cancel()
	select {
	case h.handingOver <- struct{}{}:
		defer func() { <-h.handingOver }()
	case <-ctx.Done():
		return errors.New("another handover is under way")
	}
	candidates := []string{name}
	if name == "" {
		candidates = h.Candidates()
	}
	err := errors.New("no other node can take over")
	for _, candidate := range candidates {
		if err = m.askFitness(ctx, candidate); err != nil {
			continue
		}
		if err = s.handOverTo(ctx, candidate); err == nil || ctx.Err() != nil {
			break
		}
	}
	return err
}

func (s *service) handOverTo(ctx context.Context, name string) error {
	m, h := s.daemon.member, s.head
	s.daemon.log.Info("handing over", "to", name)
	release, err := h.Ready(ctx, name)
	defer release()
	if err != nil {
		return err
	}
	if err = h.conductor.Quiet(ctx); err != nil {
		err = fmt.Errorf("after grid.handover, %v, %w", time.Duration(s.daemon.Config.Grid.Handover), err)
	} else if err = m.askFitness(ctx, name); err == nil { // much time may have passed
		err = h.HandOver(ctx, name)
	}
	if err != nil {
		h.conductor.Resume(context.WithoutCancel(ctx))
	}
	return err
}

// askFitness returns why a node would not campaign.
func (m *member) askFitness(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, reportPatience)
	defer cancel()
	switch report, err := link.Call[nodeReport](ctx, m.peers, name, reportPath, nothing{}); {
	case err != nil:
		return fmt.Errorf("%s doesn't answer: %w", name, err)
	case report.Stopping:
		return fmt.Errorf("%s is stopping", name)
	case report.NoMasterKey:
		return fmt.Errorf("%s lacks the master key", name)
	case report.Host == nil:
		return fmt.Errorf("%s is still starting", name)
	}
	return nil
}

func (m *member) newConductor(t *node.Takeover) *handover.Conductor {
	return &handover.Conductor{
		Term: t.Term(),
		Nodes: func() (names []string) {
			for _, n := range t.Nodes() {
				if n.Err == nil {
					names = append(names, n.Name)
				}
			}
			return names
		},
		Tell: func(ctx context.Context, name string, order handover.Order) (handover.Load, error) {
			if name == m.node.Name() {
				return m.door.Obey(order), nil
			}
			return link.Call[handover.Load](ctx, m.peers, name, doorPath, order)
		},
	}
}

// handOverWhenStopping ends the term once the daemon is told to stop, in good order if it can.
func (s *service) handOverWhenStopping(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-s.daemon.member.staying.Done():
	}
	err := s.handOver(ctx, "")
	if err == nil {
		s.daemon.member.handedOver.Store(s.head.Term())
		return
	}
	if ctx.Err() == nil {
		s.daemon.log.Warn("the head stops without handing over", "cause", err)
		// All nodes may be stopping, and their clients deserve their answers all the same.
		patience, cancel := context.WithDeadline(ctx, s.daemon.member.stopBy())
		defer cancel()
		select {
		case s.head.handingOver <- struct{}{}:
			_ = s.head.conductor.Quiet(patience) // what is still under way is cut off
		case <-patience.Done():
		}
	}
	s.head.Resign(errStopping)
}

// stopBy returns when the requests that are still under way are cut off, counted from the first call.
func (m *member) stopBy() time.Time {
	m.deadline.CompareAndSwap(nil, new(time.Now().Add(time.Duration(m.daemon.Config.Grid.Handover))))
	return *m.deadline.Load()
}

// seeClientsOff tells clients that this node is about to stop, has another node serve as the head, and
// returns once the last request has been answered.
func (m *member) seeClientsOff() {
	m.parting.Do(func() {
		d := m.daemon
		ctx, cancel := context.WithDeadline(context.Background(), m.stopBy())
		defer cancel()
		noticed := time.Now().Add(time.Duration(d.Config.Grid.Notice))
		m.door.Close()
		for m.leading.Load() && ctx.Err() == nil {
			pause.For(ctx, glance)
		}
		// The next head opens the pool with this node's drives, and its election needs this node's vote.
		if term := m.handedOver.Load(); term != 0 {
			waiting, stop := context.WithTimeout(ctx, time.Duration(d.Config.Grid.Lease))
			_, _ = m.awaitHead(waiting, term) // the node stops in any case
			stop()
		}
		if !m.removed() {
			pause.For(ctx, time.Until(noticed))
		}
		d.s3.drain((*server.Server).Shutdown, max(time.Until(m.stopBy()), handoverDrain).Round(time.Second))
	})
}

// termHandler is the S3 handler of one term. It counts its requests, so that the end of a term leaves
// alone those that the node is only holding for the next head.
type termHandler struct {
	http.Handler
	underWay atomic.Int64
	over     atomic.Bool
}

func (h *termHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h.underWay.Add(1)
	defer h.underWay.Add(-1)
	if h.over.Load() {
		s3err.Unavailable(w, r, "The grid's head is changing.")
		return
	}
	h.Handler.ServeHTTP(w, r)
}

// end takes no more requests, and reports whether those under way have ended in time.
func (h *termHandler) end(patience time.Duration) bool {
	h.over.Store(true)
	for deadline := time.Now().Add(patience); h.underWay.Load() > 0; time.Sleep(glance) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
