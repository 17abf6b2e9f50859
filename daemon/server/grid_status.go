package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/advice"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
)

// nodeReport is what a node tells the head of itself.
type nodeReport struct {
	ConfigDiffers []string `json:"config_differs"`
	Problems      []string `json:"problems"`
	NoMasterKey   bool     `json:"no_master_key"`
	Stopping      bool     `json:"stopping"`
	// Host is nil while the node is starting.
	Host *hostReport `json:"host"`
}

// hostReport is the share of a status that is about one machine.
type hostReport struct {
	Machine           api.Machine `json:"machine"`
	StateDir          string      `json:"state_dir"`
	StateDirFreeBytes int64       `json:"state_dir_free_bytes"`
	Audit             *api.Audit  `json:"audit"`
}

func (m *member) report() (r nodeReport) {
	r.ConfigDiffers = m.configDiffers(m.daemon.latest.Load())
	if err := m.fit(); errors.Is(err, errStopping) {
		r.Stopping = true
	} else if err != nil {
		r.Problems = append(r.Problems, "it can't be the head: "+err.Error())
		r.NoMasterKey = true
	}
	if seen := m.etcdSeen.Load(); seen != nil && seen.Problem != nil {
		r.Problems = append(r.Problems, "its member of etcd: "+seen.Problem.Error())
	}
	r.Problems = append(r.Problems, m.etcd.Warnings(time.Now())...)
	if m.daemon.whole.Load() {
		own := emptyStatus()
		m.daemon.report(&own)
		r.Host, r.Problems = &hostReport{own.Machine, own.StateDir, own.StateDirFreeBytes, own.Audit}, append(r.Problems, own.Problems...)
	}
	return r
}

func (r nodeReport) addTo(n *api.Node) {
	n.ConfigDiffers, n.Problems = append(n.ConfigDiffers, r.ConfigDiffers...), append(n.Problems, r.Problems...)
	n.NoMasterKey = r.NoMasterKey
	if r.Stopping && n.State == api.NodeOnline {
		n.State = api.NodeStopping
	}
	if h := r.Host; h != nil {
		n.Machine, n.Audit = &h.Machine, h.Audit
		if h.StateDir != "" {
			n.StateDir, n.StateDirFreeBytes = h.StateDir, &h.StateDirFreeBytes
		}
	}
}

// noteUnaudited names the nodes that keep no audit log while others do, since the head writes the log of all S3 requests.
func noteUnaudited(nodes []api.Node) {
	if !slices.ContainsFunc(nodes, func(n api.Node) bool { return n.Audit != nil }) {
		return
	}
	for i, n := range nodes {
		if n.Machine != nil && n.Audit == nil && n.Role != api.RoleWitness {
			nodes[i].Problems = append(n.Problems, "its file has no audit.dir, so no S3 request is audited while it is the head")
		}
	}
}

// gatherReports asks every node for its report now and then, so that a status waits for none.
func (s *service) gatherReports(ctx context.Context) {
	m := s.daemon.member
	pause.Every(ctx, time.Second, func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, reportPatience)
		defer cancel()
		var calls sync.WaitGroup
		for _, n := range s.head.Nodes() {
			if n.Err != nil {
				s.head.reports.Delete(n.Name)
				continue
			}
			calls.Go(func() {
				if r, err := link.Call[nodeReport](ctx, m.peers, n.Name, reportPath, nothing{}); err == nil {
					s.head.reports.Store(n.Name, r)
				}
			})
		}
		calls.Wait()
	})
}

// describeGrid is the head's view.
func (s *service) describeGrid() *api.Grid {
	m, storage := s.daemon.member, s.core.Drives.Status()
	nodes := s.head.Nodes()
	grid := m.describe(nodes)
	grid.Head, grid.Term, grid.CanLoseDrives = m.node.Name(), s.head.Term(), max(0, storage.Margin.Drives)
	grid.AwaitsNodes = errors.Is(storage.Refusal, pool.ErrAwaitingNodes)
	for i := range grid.Nodes {
		n := &grid.Nodes[i]
		if n.Departure = s.describeDeparture(nodes[i]); n.Departure != nil && n.State == api.NodeOnline {
			n.State = n.Departure.State
		}
		if stored, ok := s.head.reports.Load(n.Name); ok {
			stored.(nodeReport).addTo(n)
		}
	}
	noteUnaudited(grid.Nodes)
	grid.OneSite = s.describeOneSite()
	grid.CanLoseNode = storage.Margin.Domain && storage.Margin.WritesWithoutDomain && advice.Succession(grid) == ""
	return grid
}

func (m *member) describe(nodes []node.Status) *api.Grid {
	state, _ := m.node.State()
	grid := &api.Grid{ID: m.node.GridID(), Term: state.Term, Nodes: []api.Node{}, ConfigRevision: state.ConfigRevision, Etcd: api.Etcd{Unreachable: []string{}}}
	votes := map[string]bool{}
	if seen := m.etcdSeen.Load(); seen != nil {
		grid.Etcd.External, grid.Etcd.Voters = seen.External, len(seen.Voters)
		for _, voter := range seen.Voters {
			votes[voter.Name] = true
			if !voter.Reachable {
				grid.Etcd.Unreachable = append(grid.Etcd.Unreachable, voter.Name)
			}
		}
	}
	for _, n := range nodes {
		described := api.Node{
			Name: n.Name, State: api.NodeOnline, Role: string(n.Role), Address: n.Address, Site: n.Site, Version: n.Version,
			Voter: votes[n.Name], WrongClock: n.WrongClock, ConfigDiffers: []string{}, Problems: []string{},
		}
		if n.Err != nil {
			described.State, described.Reason = api.NodeAway, n.Err.Error()
		}
		if n.Problem != nil {
			described.Problems = append(described.Problems, n.Problem.Error())
		}
		if n.Role == node.Standby {
			described.Standby = &api.Standby{Following: n.Following, LagRecords: n.Lag}
		}
		if n.Role == node.Head {
			grid.Head = n.Name
		}
		grid.Nodes = append(grid.Nodes, described)
	}
	return grid
}

// status returns the head's report on the pool and the grid or, failing that, what this node can find out alone.
func (m *member) status(ctx context.Context) api.Status {
	asking, cancel := context.WithTimeout(ctx, reportPatience)
	defer cancel()
	status, err := callHead[api.Status](asking, m, statusPath, nothing{})
	if err != nil || status.Grid == nil {
		status = emptyStatus()
		status.Health, status.Reason = api.HealthUnavailable, fmt.Sprint(err)
		if setback := m.node.Setback(); setback != nil {
			status.Reason += "; this node is not the head because " + setback.Error()
		}
		status.Grid = m.describe(m.node.Survey(ctx))
		state, _ := m.node.State()
		status.Grid.Recovering, status.Grid.RecordsLost = m.node.Recovering(ctx), state.Err == nil && len(state.Nodes) == 0
		for i, n := range status.Grid.Nodes {
			if n.Name == m.node.Name() {
				m.report().addTo(&status.Grid.Nodes[i])
			}
		}
	}
	status.Grid.Node = m.node.Name()
	return status
}

func (m *member) tenants(ctx context.Context) ([]api.Tenant, error) {
	ctx, cancel := context.WithTimeout(ctx, reportPatience)
	defer cancel()
	return callHead[[]api.Tenant](ctx, m, tenantsPath, nothing{})
}

// rates returns the recent S3 traffic. A grid's head counts that of all nodes.
func (d *daemon) rates(ctx context.Context) ([]api.Sample, error) {
	if d.member != nil {
		ctx, cancel := context.WithTimeout(ctx, reportPatience)
		defer cancel()
		if samples, err := callHead[[]api.Sample](ctx, d.member, ratesPath, nothing{}); err == nil {
			return samples, nil
		}
	}
	return d.metrics.Samples(), nil
}
