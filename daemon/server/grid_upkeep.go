package server

import (
	"context"
	"fmt"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/grid/setup"
)

// RecoverGrid makes this machine the first node of a grid whose etcd is gone.
func (s *Stopped) RecoverGrid(ctx context.Context, drives []config.Drive, r setup.Recovering, version string) (done setup.Recovered, err error) {
	if r.Config, err = s.config.Shared(); err != nil {
		return done, err
	}
	r.Etcd = s.config.Grid.ExternalEtcd()
	return setup.Recover(ctx, s.machine(drives, false, version), r)
}

// rotateGridKey changes the master key on all nodes.
func (s *service) rotateGridKey(ctx context.Context) (api.Done, error) {
	if refusal := s.core.Drives.Status().Refusal; refusal != nil {
		return api.Done{}, fault.Newf(fault.ReadOnly, "the master key stays the same, because the pool can't be written: %v", refusal)
	}
	outcome, err := s.head.RotateMasterKey(ctx, s.core)
	if err != nil {
		return api.Done{}, fault.New(fault.Unavailable, err.Error())
	}
	s.daemon.log.Info("rotated the master key", "key", outcome.Key, "awaited", outcome.Awaited)
	message := fmt.Sprintf("The master key is now %s. Back up the file at encryption.key_file again: earlier copies no longer open this pool.", outcome.Key)
	if len(outcome.Awaited) > 0 {
		message += fmt.Sprintf(" The files keep the old key too, until the new one has reached %s.", strings.Join(outcome.Awaited, ", "))
	}
	return api.Done{Message: message}, nil
}

func (m *member) showConfig(ctx context.Context) (api.StoredConfig, error) {
	ctx, cancel := context.WithTimeout(ctx, configPatience)
	defer cancel()
	stored, err := m.node.StoredConfig(ctx)
	if err != nil {
		return api.StoredConfig{}, fault.Newf(fault.Unavailable, "the grid's configuration can't be read: %v", err)
	}
	merged, err := m.daemon.Config.WithShared(stored.Data)
	if err != nil {
		return api.StoredConfig{}, err
	}
	text, err := merged.DisplayShared()
	return api.StoredConfig{Revision: stored.Revision, TOML: string(text)}, err
}
