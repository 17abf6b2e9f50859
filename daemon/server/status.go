package server

import (
	"cmp"
	"context"

	"github.com/basaltstore/basalt/daemon/advice"
	"github.com/basaltstore/basalt/daemon/api"
)

func emptyStatus() api.Status {
	return api.Status{
		S3: []string{}, Mounts: []api.Mount{}, Jobs: []api.Job{}, Endpoints: []api.Endpoint{}, Machine: api.Machine{Watchdogs: []string{}},
		Damaged: []string{}, Classes: []api.Class{}, Quotas: []api.Quota{}, Shortages: []api.Shortage{}, UnfitSpares: []api.UnfitSpare{},
		NeedRestart: []string{}, Drives: []api.Drive{}, Spares: []string{}, Clients: []api.MountClient{}, NodeSessions: []api.MountSession{},
	}
}

// report adds the parts' shares. Each gives what it can: a status is wanted most when something has failed.
func (l *lifetime) report(status *api.Status) {
	for _, report := range l.reporters {
		if err := report(status); err != nil {
			status.Problems = append(status.Problems, err.Error())
		}
	}
}

// status returns the service's share of a status.
func (s *service) status() api.Status {
	status := emptyStatus()
	s.admin.Describe(&status)
	s.report(&status)
	if s.head != nil {
		status.Grid = s.describeGrid()
		status.Problems = append(status.Problems, s.placementProblems()...)
	}
	return status
}

// Status reports on the pool, and on this machine.
func (d *daemon) Status(ctx context.Context) (status api.Status, err error) {
	if !d.whole.Load() {
		return status, d.gate.refusal()
	}
	if d.member != nil {
		status = d.member.status(ctx)
	} else if err := d.gate.pass(ctx, func(_ context.Context, s *service) { status = s.status() }); err != nil {
		return status, err
	}
	status.Version, status.Started, status.NeedRestart = d.Version, d.started, d.needRestart(d.latest.Load())
	d.report(&status)
	status.Health, status.Reason = advice.Health(status)
	status.Next, status.Attention = advice.Next(status)
	return status, nil
}

// Tenants reports the usage of every tenant.
func (d *daemon) Tenants(ctx context.Context) (tenants []api.Tenant, err error) {
	if d.whole.Load() && d.member != nil {
		return d.member.tenants(ctx)
	}
	shut := d.gate.pass(ctx, func(ctx context.Context, s *service) { tenants, err = s.admin.Tenants(ctx) })
	return tenants, cmp.Or(shut, err)
}
