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
		_, err := d.reload(ctx, api.Reload{}, s)
		d.audit.Admin(audit.AdminRequest{Method: "SIGHUP", Path: "reload", Status: admin.StatusOf(err), User: "local"})
	}
	if d.member != nil {
		reload(ctx, nil)
		return
	}
	for ctx.Err() == nil && d.gate.pass(ctx, reload) != nil {
		pause.For(ctx, hangupRetry)
	}
}

// reload applies the file again. On a grid's node s is nil, as the core takes its settings from `config apply`.
func (d *daemon) reload(ctx context.Context, asked api.Reload, s *service) (api.Reloaded, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	d.notify(d.manager.Reloading())
	defer func() { d.notify(d.manager.Ready()) }()

	next, err := d.Config.Reread()
	if err == nil && s != nil && !asked.ConfirmDeletion {
		err = s.checkDeletions(ctx, next, "reload")
	}
	if err == nil {
		err = d.apply(next, s)
	}
	if err != nil {
		d.log.Error("kept the old configuration", "reason", err)
		return api.Reloaded{}, &api.Error{Status: http.StatusBadRequest, Message: "kept the old configuration:\n" + err.Error()}
	}
	reloaded := api.Reloaded{NeedRestart: d.needRestart(next)}
	if d.member != nil {
		reloaded.NeedApply = d.member.configDiffers(next)
	}
	if len(reloaded.NeedRestart) > 0 {
		d.log.Warn("reloaded, but some keys need a restart", "keys", reloaded.NeedRestart)
	} else {
		d.log.Info("reloaded")
	}
	return reloaded, nil
}

// apply changes all or nothing.
func (d *daemon) apply(next *config.Config, s *service) error {
	if (next.Grid == nil) != (d.Config.Grid == nil) {
		return errors.New("a node's file must have [grid]")
	}
	reloaders := d.reloaders
	if s != nil {
		reloaders = slices.Concat(reloaders, s.reloaders)
	}
	changes, err := prepare(reloaders, next)
	if err != nil {
		return err
	}
	if s == nil {
		changes()
	} else if err := s.commit(next, changes); err != nil {
		return err
	}
	d.latest.Store(next)
	return nil
}

// prepare has each part check a configuration, and returns what makes all their changes.
func prepare(reloaders []reloader, next *config.Config) (changes func(), _ error) {
	var all []func()
	for _, check := range reloaders {
		change, err := check(next)
		if err != nil {
			return nil, err
		}
		all = append(all, change)
	}
	return func() {
		for _, change := range all {
			change()
		}
	}, nil
}

// commit puts a configuration in force. The core goes first, since it is the last that can refuse.
func (s *service) commit(next *config.Config, changes func()) error {
	settings := next.Settings()
	if s.head == nil { // only a grid is sure to have opened the core with a master key
		settings.AlwaysEncrypt = s.config.Encryption.Always
	}
	if err := s.core.Apply(settings); err != nil {
		return err
	}
	changes()
	s.current.Store(next)
	return nil
}

// checkDeletions refuses rules that would delete stored versions sooner than those in force, and says how many.
func (s *service) checkDeletions(ctx context.Context, next *config.Config, command string) error {
	losses, err := s.core.Losses(ctx, next.Settings())
	if len(losses) == 0 || err != nil {
		return err
	}
	var lines []string
	for _, l := range losses {
		lines = append(lines, fmt.Sprintf("the rule %q would delete %d stored versions (%v) sooner than now, %d of them (%v) at once",
			l.Rule, l.Versions, config.Size(l.Bytes), l.DueVersions, config.Size(l.DueBytes)))
	}
	return errors.New(strings.Join(lines, "\n") + "\nIf that is meant, run `basalt " + command + " --confirm-deletion`")
}
