package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/advice"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/setup"
)

// dismissPath is the call with which the head tells a node that is being removed to see its clients off.
const dismissPath = "/v1/dismiss"

// ErrRemoved is why the daemon of a node that has been removed doesn't serve.
var ErrRemoved = errors.New("this node has been removed from its grid, and holds none of its data. " +
	"To join again, run `basalt node join TOKEN` with a token from `basalt grid token` on a running node")

// WasRemoved reports whether a state directory is that of a node which has been removed from its grid.
func WasRemoved(stateDir string) bool {
	return setup.WasRemoved((&config.Config{StateDir: config.Path(stateDir)}).GridFolder())
}

// offerDepartures adds the head's routes for draining and removing nodes.
func (s *service) offerDepartures() {
	for route, change := range map[string]func(context.Context, string) error{
		api.RouteNodeDrain: s.head.Drain, api.RouteNodeRemove: s.head.Remove, api.RouteNodeKeep: s.head.Keep,
	} {
		admin.Handle(s.routes, route, func(ctx context.Context, asked api.NodeName) (api.NodeChange, error) {
			if err := s.core.CheckRulesWithout(asked.Node); err != nil && route != api.RouteNodeKeep {
				return api.NodeChange{}, err
			}
			if err := change(ctx, asked.Node); err != nil {
				return api.NodeChange{}, explainNodeChange(err)
			}
			return s.describeChange(route, asked.Node), nil
		})
	}
}

// explainNodeChange tells a refusal from the end of the term, after which the request is worth repeating.
func explainNodeChange(err error) error {
	switch {
	case errors.Is(err, node.ErrNoSuchNode):
		return &api.Error{Status: http.StatusNotFound, Message: err.Error()}
	case errors.Is(err, pool.ErrDeposed):
		return &api.Error{Status: http.StatusServiceUnavailable, Message: err.Error()}
	case errors.Is(err, pool.ErrTooFewDrives), errors.Is(err, pool.ErrReadOnly):
		return &api.Error{Status: http.StatusConflict, Message: err.Error()}
	}
	return err
}

func (s *service) describeChange(route, name string) api.NodeChange {
	change := api.NodeChange{Node: name, Departure: api.Departure{State: api.NodeOnline}}
	if route == api.RouteNodeKeep {
		return change
	}
	grid := s.describeGrid()
	i := slices.IndexFunc(grid.Nodes, func(n api.Node) bool { return n.Name == name })
	if change.State = api.NodeDrained; i >= 0 && grid.Nodes[i].Departure != nil {
		change.Departure = *grid.Nodes[i].Departure
	}
	if route == api.RouteNodeRemove {
		change.State = api.NodeRemoving // this node may not have heard that from etcd yet
	}
	change.Warning = advice.WithoutNode(grid, name)
	return change
}

// describeDeparture returns nil for a node that is neither draining nor being removed.
func (s *service) describeDeparture(n node.Status) *api.Departure {
	now := s.head.Departure(n.Name)
	described := &api.Departure{State: api.NodeDraining, LeftBytes: now.Left}
	switch {
	case n.Removal != "":
		described.State = api.NodeRemoving
	case !now.Begun:
		return nil
	case now.Done:
		described.State = api.NodeDrained
	}
	if now.Obstacle != nil {
		described.HeldUp = now.Obstacle.Error()
	}
	return described
}

// CanSpareVote implements node.Departures.
func (m *member) CanSpareVote(ctx context.Context, name string) error {
	return m.etcd.CanSpare(ctx, name)
}

// RemoveVote implements node.Departures.
func (m *member) RemoveVote(ctx context.Context, name string) error {
	return m.etcd.RemoveMember(ctx, name)
}

// Dismiss implements node.Departures.
func (m *member) Dismiss(ctx context.Context, name string) {
	settings := m.daemon.Config.Grid
	ctx, cancel := context.WithTimeout(ctx, time.Duration(settings.Notice+settings.Handover))
	defer cancel()
	if _, err := link.Call[nothing](ctx, m.peers, name, dismissPath, nothing{}); err != nil {
		m.daemon.log.Debug("a node is removed without having seen its clients off", "node", name, "error", err)
	}
}

// StepDown implements node.Departures.
func (m *member) StepDown(ctx context.Context, _ *node.Takeover) (err error) {
	shut := m.daemon.gate.pass(ctx, func(ctx context.Context, s *service) { err = s.handOver(ctx, "") })
	return errors.Join(shut, err)
}

// beDismissed answers the head's call. A node stops serving clients only once its record says that its removal is final.
func (m *member) beDismissed(ctx context.Context, _ link.Peer, _ nothing) (nothing, error) {
	for state, changed := m.node.State(); !isFinal(state, m.node.Name()); state, changed = m.node.State() {
		select {
		case <-changed:
		case <-ctx.Done():
			return nothing{}, context.Cause(ctx)
		}
	}
	m.dismissed.Store(true)
	m.seeClientsOff()
	return nothing{}, nil
}

// stopWhenRemoved gives up the node's credentials and stops the daemon, once the grid has removed the node.
func (m *member) stopWhenRemoved(ctx context.Context) {
	d := m.daemon
	select {
	case <-ctx.Done():
		return
	case <-m.node.Removed():
	}
	d.log.Warn("this node has been removed from the grid, and stops")
	if err := setup.Leave(d.Config.GridFolder()); err != nil {
		d.log.Error("could not delete the node's credentials", "folder", d.Config.GridFolder(), "error", err)
	}
	d.quit()
}

func isFinal(state registry.State, name string) bool {
	member, _ := state.Node(name)
	return member.Removal == registry.Final
}

func (m *member) removed() bool {
	select {
	case <-m.node.Removed():
		return true
	default:
		return false
	}
}

// discardEtcd deletes what a removed node's member of etcd has left, once that has stopped.
func (d *daemon) discardEtcd() error {
	if folder := d.Config.GridFolder(); setup.WasRemoved(folder) {
		if err := os.RemoveAll(filepath.Join(string(folder), "etcd")); err != nil {
			return fmt.Errorf("delete the data of the node's member of etcd: %w", err)
		}
	}
	return nil
}
