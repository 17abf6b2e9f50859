// Package admin is the admin API: its routes, the token, one-time links, and the two places where it
// is served, which are the control socket and the admin listener. Both run on net/http's server.
package admin

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
)

// Parts is what a Service works on.
type Parts struct {
	Core    *appliance.Core
	Monitor *monitor.Monitor
	// Started is the configuration that the core was opened with, and Config returns that of the last reload.
	Started *config.Config
	Config  func() *config.Config
	Salvage bool
	// CheckFormat, on a grid, fails unless every node can read a format of the pool.
	CheckFormat func(ctx context.Context, format int) error
	// RotateGridKey, on a grid, changes the master key on all nodes.
	RotateGridKey func(context.Context) (api.Done, error)
	Audit         *audit.Log // may be nil
	Log           *slog.Logger
}

// Service serves the routes that need an open core, and lives as long as that.
type Service struct {
	Parts
	routes     *http.ServeMux
	namedScrub atomic.Pointer[api.Scrub]
}

// NewService adds its routes to a mux. Whoever serves that must ask for the token on all but api.RouteLink.
func NewService(parts Parts, routes *http.ServeMux) *Service {
	s := &Service{Parts: parts, routes: routes}
	Report(routes, api.RouteTenants, s.Tenants)
	Handle(routes, api.RouteVersions, s.browse)
	s.offerDownloads()
	Handle(routes, api.RouteExplain, s.explain)
	Handle(routes, api.RouteSimulate, s.simulate)
	Report(routes, api.RouteKeyRotate, s.rotateMasterKey)
	Report(routes, api.RouteUpgrade, s.upgrade)
	Report(routes, api.RouteScrub, s.startScrub)
	Report(routes, api.RouteScrubWait, s.awaitScrub)
	s.offerRespread()
	Handle(routes, api.RouteDriveAdd, s.addDrive)
	Handle(routes, api.RouteDriveReplace, s.replaceDrive)
	Handle(routes, api.RouteDriveRemove, s.removeDrive)
	Report(routes, api.RouteDriveWait, s.awaitDrives)
	Handle(routes, api.RouteDriveLocate, s.locate)
	Handle(routes, api.RouteDriveOffline, s.takeOffline)
	Handle(routes, api.RouteDriveOnline, s.bringOnline)
	if parts.Started.Grid != nil {
		Report(routes, api.RouteCheck, s.check)
		return s
	}
	for _, route := range []string{api.RouteCheck, api.RouteGridToken, api.RouteConfigApply, api.RouteConfigShow, api.RouteRepair,
		api.RouteNodeDrain, api.RouteNodeRemove, api.RouteNodeKeep, api.RouteMoveHead} {
		routes.HandleFunc(route, func(w http.ResponseWriter, _ *http.Request) {
			Fail(w, fault.New(fault.InvalidRequest, "this machine is not a node of a grid"))
		})
	}
	return s
}

func (s *Service) rotateMasterKey(ctx context.Context) (api.Done, error) {
	if err := s.writable(); err != nil {
		return api.Done{}, err
	}
	if s.RotateGridKey != nil {
		return s.RotateGridKey(ctx)
	}
	key, err := s.Core.RotateMasterKey()
	if err != nil {
		return api.Done{}, explainRefusal(err)
	}
	s.Log.Info("rotated the master key", "key", key)
	return api.Done{Message: fmt.Sprintf("The master key is now %s. Back up %s again: earlier copies no longer open this pool.", key, s.Started.Encryption.KeyFile)}, nil
}

func (s *Service) upgrade(ctx context.Context) (api.Upgraded, error) {
	if s.CheckFormat != nil {
		if err := s.CheckFormat(ctx, pool.FormatVersion); err != nil {
			return api.Upgraded{}, err
		}
	}
	from, err := s.Core.Upgrade()
	return api.Upgraded{From: from, To: s.Core.Drives.Version()}, err
}
