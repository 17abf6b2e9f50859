package server

import (
	"context"
	"net/http"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
)

// service is what lives as long as one open core. Its fields are set during its start, and only read after it.
type service struct {
	lifetime
	daemon *daemon
	// config is the configuration that it was opened with. The keys of the daemon's
	// start may have been revoked since, and the file may hold what no reload has accepted.
	config *config.Config

	core    *appliance.Core
	monitor *monitor.Monitor
	admin   *admin.Service
	routes  *http.ServeMux
}

func (s *service) parts() []part {
	return []part{
		s.openCore,
		s.guardLayout,
		s.watchHardware,
		s.offerRoutes,
		s.serveMounts,
		s.serveS3,
	}
}

func (d *daemon) openService(ctx context.Context) (*service, error) {
	d.gate.setState(starting)
	s := &service{daemon: d, config: d.latest.Load()}
	if err := startParts(ctx, s.parts()); err != nil {
		if failure := s.stop(); failure != nil {
			d.log.Warn("the pool was not closed cleanly", "error", failure)
		}
		return nil, err
	}
	return s, nil
}

func (d *daemon) closeService(s *service) error {
	d.gate.shut()
	return s.stop()
}

// offerRoutes joins the daemon's own routes to those that need the core.
func (s *service) offerRoutes(context.Context) error {
	d := s.daemon
	s.routes = admin.NewMux()
	admin.Report(s.routes, api.RouteStatus, func(context.Context) (api.Status, error) { return d.status(s), nil })
	admin.Report(s.routes, api.RouteEvents, func(context.Context) ([]api.Event, error) { return d.log.Events(), nil })
	admin.Report(s.routes, api.RouteRates, func(context.Context) ([]api.Sample, error) { return d.metrics.Samples(), nil })
	admin.Handle(s.routes, api.RouteReload, s.reload)
	s.routes.Handle(api.RouteMetrics, d.metrics.Handler())
	s.admin = admin.NewService(admin.Parts{
		Core: s.core, Monitor: s.monitor, Started: s.config, Config: d.latest.Load, Salvage: d.Salvage, Audit: d.audit, Log: d.log.Logger,
	}, s.routes)
	s.spawn(s.admin.Run)
	return nil
}
