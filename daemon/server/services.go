package server

import (
	"context"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// deliverMessages gives the platform services their endpoints.
func (d *daemon) deliverMessages(context.Context) error {
	services := d.core.Services
	d.onStatus(func(status *api.Status) error {
		queues, err := services.Status()
		for _, q := range queues {
			name := string(q.Tenant)
			if tenant := d.identities.Current().TenantByID(q.Tenant); tenant != nil {
				name = tenant.Name
			}
			status.Endpoints = append(status.Endpoints, api.Endpoint{Tenant: name, URN: q.URN, Backlog: q.Backlog, LastError: q.LastError})
		}
		return err
	})
	if d.Salvage { // nothing could be marked as delivered
		return nil
	}
	d.onReload(func(next *config.Config) (func(), error) {
		return func() {
			if err := services.SetEndpoints(next.Endpoints()); err != nil {
				d.log.Error("kept the old endpoints", "error", err)
			}
		}, nil
	})
	d.onStop(services.Close)
	return services.SetEndpoints(d.Config.Endpoints())
}
