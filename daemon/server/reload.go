package server

import (
	"context"
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// reloader checks a new configuration and changes nothing. If every part accepts it, each apply is called.
type reloader func(next *config.Config) (apply func(), err error)

// onReload registers a part's share of a reload.
func (d *daemon) onReload(r reloader) { d.reloaders = append(d.reloaders, r) }

func (d *daemon) acceptReloads(context.Context) error {
	d.onReload(func(next *config.Config) (func(), error) {
		return func() { d.log.Level.Set(next.Log.Level) }, nil
	})
	admin.Handle(d.api, api.RouteReload, d.reload)
	d.spawn(func(ctx context.Context) {
		for {
			select {
			case <-ctx.Done():
				return
			case <-d.Reloads:
				_, err := d.reload(ctx, api.Reload{})
				d.audit.Admin(audit.AdminRequest{Method: "SIGHUP", Path: "reload", Status: admin.StatusOf(err), User: "local"})
			}
		}
	})
	return nil
}

func (d *daemon) reload(ctx context.Context, asked api.Reload) (api.Reloaded, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	d.notify(d.manager.Reloading())
	defer func() { d.notify(d.manager.Ready()) }()

	next, err := config.Load(d.Config.File)
	if err == nil && !asked.ConfirmDeletion {
		err = d.checkDeletions(ctx, next)
	}
	if err == nil {
		err = d.apply(next)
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

func (d *daemon) apply(next *config.Config) error {
	var changes []func()
	for _, prepare := range d.reloaders {
		change, err := prepare(next)
		if err != nil {
			return err
		}
		changes = append(changes, change)
	}
	for _, change := range changes {
		change()
	}
	d.latest.Store(next)
	return nil
}
