package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/remote"
	"github.com/basaltstore/basalt/fs"
)

// mount is a configured mount, served or not. Its failure stops nothing else, and a reload tries again.
type mount struct {
	service *files.Service
	options fs.Options

	mu      sync.Mutex
	server  *fs.Server
	failure error
}

func (s *service) serveMounts(context.Context) error {
	d := s.daemon
	for _, settings := range s.config.Mounts {
		settings.ReadOnly = settings.ReadOnly || d.Salvage
		m := &mount{service: s.core.Files, options: remote.OptionsOf(settings, record.TenantID(s.config.Tenant(settings.Tenant).ID), d.log.Logger)}
		m.ensure()
		s.onStop(m.unmount)
		s.onStatus(m.report)
		s.onReload(func(next *config.Config) (func(), error) {
			if removed, err := s.core.Removes(next.Settings(), m.options.Scope.Tenant); !removed {
				return m.ensure, err
			}
			return nil, fmt.Errorf("%s is mounted for the tenant %s, so removing that tenant needs a restart", settings.Path, m.options.Scope.Tenant)
		})
	}
	return nil
}

// down returns why the mount isn't served. The caller holds mu.
func (m *mount) down() error {
	if m.server == nil {
		return cmp.Or(m.failure, errors.New("it is being mounted"))
	}
	select {
	case <-m.server.Done():
		return errors.New("it was unmounted")
	default:
		return nil
	}
}

func (m *mount) ensure() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.down() == nil {
		return
	}
	if m.server != nil {
		if err := m.server.Unmount(); err != nil {
			m.options.Log.Warn("files that were open in an earlier mount were not saved", "path", m.options.Path, "error", err)
		}
	}
	if m.server, m.failure = fs.Mount(m.service, m.options); m.failure != nil {
		m.options.Log.Error("serving without a mount", "error", m.failure)
	} else {
		m.options.Log.Info("mounted", "path", m.options.Path)
	}
}

func (m *mount) unmount() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.server == nil {
		return nil
	}
	return m.server.Unmount()
}

func (m *mount) report(status *api.Status) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	report := api.Mount{Path: m.options.Path, Mounted: true}
	if err := m.down(); err != nil {
		report.Mounted, report.Error = false, err.Error()
	} else {
		report.Requests, report.HidesFiles = m.server.Requests(), m.server.Hides()
	}
	status.Mounts = append(status.Mounts, report)
	return nil
}
