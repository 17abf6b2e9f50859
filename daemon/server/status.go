package server

import (
	"cmp"
	"context"
	"slices"

	"github.com/basaltstore/basalt/daemon/advice"
	"github.com/basaltstore/basalt/daemon/api"
)

// status reports what it can: it is wanted most when a part has failed.
func (d *daemon) status(s *service) api.Status {
	status := api.Status{
		Version: d.Version, Started: d.started,
		S3: []string{}, Mounts: []api.Mount{}, Jobs: []api.Job{}, Endpoints: []api.Endpoint{},
		Machine: api.Machine{Watchdogs: []string{}},
	}
	s.admin.Describe(&status)
	for _, report := range slices.Concat(d.reporters, s.reporters) {
		if err := report(&status); err != nil {
			status.Problems = append(status.Problems, err.Error())
		}
	}
	status.Health, status.Reason = advice.Health(status)
	status.Next, status.Attention = advice.Next(status)
	return status
}

// Status is for the metrics.
func (d *daemon) Status(ctx context.Context) (status api.Status, err error) {
	err = d.gate.pass(ctx, func(_ context.Context, s *service) { status = d.status(s) })
	return status, err
}

// Tenants is for the metrics.
func (d *daemon) Tenants(ctx context.Context) (tenants []api.Tenant, err error) {
	shut := d.gate.pass(ctx, func(ctx context.Context, s *service) { tenants, err = s.admin.Tenants(ctx) })
	return tenants, cmp.Or(shut, err)
}
