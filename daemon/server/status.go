package server

import (
	"context"

	"github.com/basaltstore/basalt/daemon/advice"
	"github.com/basaltstore/basalt/daemon/api"
)

// onStatus registers a part's share of the status.
func (d *daemon) onStatus(report func(*api.Status) error) { d.reporters = append(d.reporters, report) }

// Status reports what it can: it is wanted most when a part has failed.
func (d *daemon) Status(context.Context) (api.Status, error) {
	status := api.Status{
		Version: d.Version, Started: d.started,
		S3: []string{}, Mounts: []api.Mount{}, Jobs: []api.Job{}, Endpoints: []api.Endpoint{},
		Machine: api.Machine{Watchdogs: []string{}},
	}
	for _, report := range d.reporters {
		if err := report(&status); err != nil {
			status.Problems = append(status.Problems, err.Error())
		}
	}
	status.Damaged = append([]string{}, d.core.Catalog.Damage.List()...) // last, since a reporter may meet some
	status.Health, status.Reason = advice.Health(status)
	status.Next, status.Attention = advice.Next(status)
	return status, nil
}
