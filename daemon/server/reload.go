package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// hangupRetry is how often a SIGHUP that has come between two services is tried again.
const hangupRetry = 100 * time.Millisecond

func (d *daemon) acceptReloads(context.Context) error {
	d.onReload(func(next *config.Config) (func(), error) {
		return func() { d.log.Level.Set(next.Log.Level) }, nil
	})
	d.spawn(func(ctx context.Context) {
		for {
			select {
			case <-ctx.Done():
				return
			case <-d.Reloads:
				d.reloadOnSignal(ctx)
			}
		}
	})
	return nil
}

func (d *daemon) reloadOnSignal(ctx context.Context) {
	reload := func(ctx context.Context, s *service) {
		_, err := s.reload(ctx, api.Reload{})
		d.audit.Admin(audit.AdminRequest{Method: "SIGHUP", Path: "reload", Status: admin.StatusOf(err), User: "local"})
	}
	for ctx.Err() == nil && d.gate.pass(ctx, reload) != nil {
		pause.For(ctx, hangupRetry)
	}
}

func (s *service) reload(ctx context.Context, asked api.Reload) (api.Reloaded, error) {
	d := s.daemon
	d.reloading.Lock()
	defer d.reloading.Unlock()
	d.notify(d.manager.Reloading())
	defer func() { d.notify(d.manager.Ready()) }()

	next, err := config.Load(d.Config.File)
	if err == nil && !asked.ConfirmDeletion {
		err = s.checkDeletions(ctx, next)
	}
	if err == nil {
		err = s.apply(next)
	}
	if err != nil {
		d.log.Error("kept the old configuration", "reason", err)
		return api.Reloaded{}, &api.Error{Status: http.StatusBadRequest, Message: "kept the old configuration:\n" + err.Error()}
	}
	reloaded := api.Reloaded{NeedRestart: d.needRestart(next)}
	if len(reloaded.NeedRestart) > 0 {
		d.log.Warn("reloaded, but some keys need a restart", "keys", reloaded.NeedRestart)
	} else {
		d.log.Info("reloaded")
	}
	return reloaded, nil
}

// apply changes all or nothing. The core goes first, since it is the last that can refuse.
func (s *service) apply(next *config.Config) error {
	var changes []func()
	for _, prepare := range slices.Concat(s.daemon.reloaders, s.reloaders) {
		change, err := prepare(next)
		if err != nil {
			return err
		}
		changes = append(changes, change)
	}
	if err := s.core.Apply(next.Settings()); err != nil {
		return err
	}
	for _, change := range changes {
		change()
	}
	s.daemon.latest.Store(next)
	return nil
}

// checkDeletions refuses rules that would delete stored versions sooner than those in force, and says how many.
func (s *service) checkDeletions(ctx context.Context, next *config.Config) error {
	losses, err := s.core.Losses(ctx, next.Settings())
	if len(losses) == 0 || err != nil {
		return err
	}
	var lines []string
	for _, l := range losses {
		lines = append(lines, fmt.Sprintf("the rule %q would delete %d stored versions (%v) sooner than now, %d of them (%v) at once",
			l.Rule, l.Versions, config.Size(l.Bytes), l.DueVersions, config.Size(l.DueBytes)))
	}
	return errors.New(strings.Join(lines, "\n") + "\nIf that is meant, run `basalt reload --confirm-deletion`")
}
