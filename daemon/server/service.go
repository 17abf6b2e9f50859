package server

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
	"github.com/basaltstore/basalt/s3api"
)

// service is what lives as long as one open core. Its fields are set during its start, and only read after it.
type service struct {
	lifetime
	daemon *daemon
	// config is the configuration that it was opened with. The keys of the daemon's
	// start may have been revoked since, and the file may hold what no reload has accepted.
	config *config.Config
	// current is the configuration in force.
	current atomic.Pointer[config.Config]
	head    *headship // nil unless this is a grid's head

	core    *appliance.Core
	monitor *monitor.Monitor
	admin   *admin.Service
	routes  *http.ServeMux
	s3      *s3api.Handler
}

// serviceConfig returns the latest configuration, apart from the keys by which the daemon has claimed
// something for as long as it runs. A reload accepts a change of those, and says that it needs a restart.
func (d *daemon) serviceConfig() *config.Config {
	c := *d.latest.Load()
	c.StateDir, c.Pool.Memory, c.ClientPort = d.Config.StateDir, d.Config.Pool.Memory, d.Config.ClientPort
	if d.Config.Grid != nil {
		c.Grid, c.Encryption.KeyFile = d.Config.Grid, d.Config.Encryption.KeyFile
	}
	return &c
}

func (s *service) parts() []part {
	if s.head != nil {
		return []part{s.openCore, s.watchHardware, s.offerRoutes, s.serveClients, s.serveS3}
	}
	return []part{
		s.openCore,
		s.guardLayout,
		s.watchHardware,
		s.offerRoutes,
		s.serveClients,
		s.serveMounts,
		s.serveS3,
	}
}

func (s *service) start(ctx context.Context) error {
	s.daemon.gate.setState(starting)
	s.current.Store(s.config)
	err := startParts(ctx, s.parts())
	if err != nil {
		if failure := s.stop(); failure != nil {
			s.daemon.log.Warn("the pool was not closed cleanly", "error", failure)
		}
	}
	return err
}

func (d *daemon) closeService(s *service) error {
	d.gate.shut()
	return s.stop()
}

// offerRoutes joins the daemon's own routes to those that need the core.
func (s *service) offerRoutes(context.Context) error {
	d := s.daemon
	s.routes = admin.NewMux()
	if s.head == nil {
		d.offerOwnRoutes(s.routes)
		admin.Handle(s.routes, api.RouteReload, func(ctx context.Context, asked api.Reload) (api.Reloaded, error) { return d.reload(ctx, asked, s) })
	}
	s.admin = admin.NewService(admin.Parts{
		Core: s.core, Monitor: s.monitor, Started: s.config, Config: s.current.Load, Salvage: d.Salvage, Audit: d.audit, Log: d.log.Logger,
	}, s.routes)
	if s.head != nil {
		s.admin.CheckFormat, s.admin.RotateGridKey = s.head.CheckFormat, s.rotateGridKey
	}
	s.spawn(s.admin.Run)
	return nil
}
