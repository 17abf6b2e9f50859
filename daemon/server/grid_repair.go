package server

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
)

// A repair needs the pool to itself. So the head hands over to itself, and spends its next term on the repair and on nothing else.

const (
	repairPath = "/v1/repair"
	// repairLeases is for how many leases a repair waits for its term.
	repairLeases = 20
)

var errRepaired = errors.New("it has repaired the metadata")

// repairJob is a repair that waits for this node's next term.
type repairJob struct {
	ctx  context.Context // ends when nobody waits for it any more
	done chan struct{}

	// These are set when done is closed.
	found appliance.Findings
	err   error
}

// repair answers an admin on any node.
func (m *member) repair(ctx context.Context) (api.Checked, error) {
	return callHead[api.Checked](ctx, m, repairPath, nothing{})
}

// repairAsHead runs outside the service, as it outlasts that.
func (m *member) repairAsHead(ctx context.Context, _ link.Peer, _ nothing) (checked api.Checked, err error) {
	job := &repairJob{ctx: ctx, done: make(chan struct{})}
	if !m.repairing.CompareAndSwap(nil, job) {
		return checked, errors.New("another repair is about to begin")
	}
	defer m.repairing.CompareAndSwap(job, nil)
	if m.daemon.gate.pass(ctx, func(ctx context.Context, s *service) {
		if err = checkAllPresent(s.head.Takeover); err == nil {
			err = s.head.HandOver(ctx, m.node.Name())
		}
	}) != nil {
		err = fmt.Errorf("%s is not serving as the head", m.node.Name())
	}
	if err != nil {
		return checked, err
	}
	unbegun := time.AfterFunc(repairLeases*time.Duration(m.daemon.Config.Grid.Lease), func() {
		if m.repairing.CompareAndSwap(job, nil) {
			job.err = errors.New("nothing was repaired, because another node has become the head: try again")
			close(job.done)
		}
	})
	defer unbegun.Stop()
	select {
	case <-job.done:
	case <-ctx.Done():
		return checked, ctx.Err()
	}
	checked = api.Checked{Problems: []string{}, RepairedCount: job.found.RepairedCount}
	if job.found.Problems != nil {
		checked.Problems = strings.Split(job.found.Problems.Error(), "\n")
	}
	for _, problem := range job.found.Repaired {
		checked.Repaired = append(checked.Repaired, problem.Error())
	}
	return checked, job.err
}

func checkAllPresent(t *node.Takeover) error {
	for _, n := range t.Nodes() {
		if n.Err != nil {
			return fmt.Errorf("a repair needs every node, and %s is away: %w", n.Name, n.Err)
		}
	}
	return nil
}

// repairInTerm spends a term on a repair.
func (m *member) repairInTerm(ctx context.Context, t *node.Takeover, c *config.Config, job *repairJob) error {
	defer close(job.done)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(job.ctx, cancel)()
	for patience := time.Now().Add(time.Duration(c.Grid.Lease)); checkAllPresent(t) != nil && time.Now().Before(patience) && ctx.Err() == nil; {
		pause.For(ctx, time.Duration(c.Grid.Lease)/50) // A takeover doesn't wait for the last node.
	}
	storage, err := storageOf(c, m.daemon.log.Logger, m.daemon.gate.showProgress)
	if job.err = errors.Join(err, checkAllPresent(t)); job.err != nil {
		return job.err
	}
	m.daemon.log.Info("repairing the metadata", "term", t.Term())
	equipped := appliance.Config{Storage: storage}
	t.Equip(&equipped)
	if job.found, job.err = appliance.Check(ctx, equipped.Storage, true); job.err != nil {
		return job.err
	}
	return errRepaired
}
