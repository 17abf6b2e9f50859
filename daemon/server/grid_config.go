package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// configPatience bounds the storing or the reading of the grid's configuration.
const configPatience = 10 * time.Second

// proposal is a configuration on its way to the head.
type proposal struct {
	Data            []byte `json:"data"`
	ConfirmDeletion bool   `json:"confirm_deletion"`
}

// followConfig keeps the grid's configuration at hand, so that this node can say whether its file differs.
func (m *member) followConfig(ctx context.Context) {
	for ctx.Err() == nil {
		state, changed := m.node.State()
		if known := m.shared.Load(); state.ConfigRevision > 0 && (known == nil || known.Revision < state.ConfigRevision) {
			if stored, err := m.node.StoredConfig(ctx); err == nil {
				m.shared.Store(&stored)
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// configDiffers names the grid's keys that have another value in a file of this node.
func (m *member) configDiffers(own *config.Config) []string {
	stored := m.shared.Load()
	if stored == nil || len(own.Tenants) == 0 {
		return nil
	}
	merged, err := own.WithShared(stored.Data)
	if err != nil {
		return nil // it is reported as what keeps the node from being the head
	}
	return own.SharedDifferences(merged)
}

// applyConfig reloads this node's file, and makes its share of the keys the grid's.
func (m *member) applyConfig(ctx context.Context, asked api.Reload) (applied api.Applied, _ error) {
	if _, err := m.daemon.reload(ctx, asked, nil); err != nil {
		return applied, err
	}
	data, err := m.daemon.latest.Load().Shared()
	if err != nil {
		return applied, err
	}
	answer, err := callHead[verdict](ctx, m, configPath, proposal{data, asked.ConfirmDeletion})
	return answer.Applied, answer.explain(err)
}

// verdict is the head's answer to a proposal.
type verdict struct {
	Applied api.Applied `json:"applied"`
	Refusal string      `json:"refusal,omitempty"`
}

// explain tells a refusal, after which nothing has changed, from a failure of the call, whose outcome is unknown.
func (v verdict) explain(failure error) error {
	switch {
	case failure != nil:
		return fault.Newf(fault.Unavailable, "the configuration may or may not be in force, so apply it again: %v", failure)
	case v.Refusal != "":
		return &api.Error{Status: http.StatusBadRequest, Message: "kept the grid's configuration:\n" + v.Refusal}
	}
	return nil
}

// adopt checks a proposal, stores it for the grid, and puts it in force.
func (s *service) adopt(ctx context.Context, p proposal) (verdict, error) {
	s.head.configuring.Lock()
	defer s.head.configuring.Unlock()
	current := s.current.Load()
	next, err := s.checkProposal(ctx, current, p)
	if err != nil {
		return verdict{Refusal: err.Error()}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, configPatience)
	defer cancel()
	applied := api.Applied{Changed: append([]string{}, next.SharedDifferences(current)...)}
	if applied.Revision, err = s.head.StoreConfig(ctx, p.Data); err != nil {
		return verdict{}, fmt.Errorf("store it in etcd: %w", err)
	}
	if err := s.putInForce(next, applied.Revision); err != nil {
		return verdict{}, err
	}
	// Only then would a recovery of the grid bring back this revision.
	if err := s.core.KeepGridConfig(appliance.GridConfig{Revision: applied.Revision, Data: p.Data}); err != nil {
		return verdict{}, fmt.Errorf("it is in force, but the pool has yet to take its copy: %w", err)
	}
	return verdict{Applied: applied}, nil
}

// checkProposal returns the configuration that a proposal would put in the place of the current one.
func (s *service) checkProposal(ctx context.Context, current *config.Config, p proposal) (*config.Config, error) {
	next, err := current.WithShared(p.Data)
	if err != nil {
		return nil, err
	}
	if len(next.Tenants) == 0 && len(current.Tenants) > 0 {
		return nil, errors.New("this file has no [[tenant]], and would remove them all. Apply it on the node whose file has the grid's tenants")
	}
	if err := s.core.CheckSites(next.Policy()); err != nil {
		return nil, err
	}
	if _, err := next.Identities(); err != nil || p.ConfirmDeletion {
		return next, err
	}
	return next, s.checkDeletions(ctx, next, "config apply")
}

// putInForce needs head.configuring.
func (s *service) putInForce(next *config.Config, revision uint64) error {
	changes, err := prepare(s.reloaders, next)
	if err == nil {
		err = s.commit(next, changes)
	}
	if err == nil {
		s.head.revision = revision
		s.daemon.log.Info("applied the grid's configuration", "revision", revision)
	}
	return err
}

// followConfig applies a revision that this head didn't store, such as one that its predecessor had on the way.
func (s *service) followConfig(ctx context.Context) {
	n := s.daemon.member.node
	catchUp := func(revision uint64) error {
		s.head.configuring.Lock()
		defer s.head.configuring.Unlock()
		if revision <= s.head.revision {
			return nil
		}
		stored, err := n.StoredConfig(ctx)
		if err != nil {
			return err
		}
		next, err := s.current.Load().WithShared(stored.Data)
		if err != nil {
			return err
		}
		return s.putInForce(next, stored.Revision)
	}
	for ctx.Err() == nil {
		state, changed := n.State()
		if err := catchUp(state.ConfigRevision); err != nil && ctx.Err() == nil {
			s.head.Resign(fmt.Errorf("it can't apply the grid's configuration: %w", err))
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}
