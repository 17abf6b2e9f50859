package server

import (
	"context"
	"path/filepath"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

func (d *daemon) loadIdentities(context.Context) error {
	set, err := d.Config.Identities()
	if err != nil {
		return err
	}
	d.identities = identity.NewRegistry(set, time.Now)
	d.identities.Log = d.log.Logger
	if err := d.identities.RememberIn(filepath.Join(string(d.Config.StateDir), "ldap-names.json")); err != nil {
		d.log.Warn("the names in directories are tied afresh to the entries that have them", "error", err)
	}
	d.onReload(func(next *config.Config) (func(), error) {
		set, err := next.Identities()
		return func() { d.identities.Swap(set) }, err
	})
	return nil
}

// tenantRemoved holds from the start of the reload that removes a tenant to the end of the one that brings it
// back, so that the tenant never meets ILM rules that were written without it.
func (d *daemon) tenantRemoved(id record.TenantID) bool {
	return d.identities.Current().TenantByID(id) == nil || !d.latest.Load().HasTenant(id)
}

// serveAccess is what identities need of the pool.
func (d *daemon) serveAccess(context.Context) error {
	admin.Handle(d.api, api.RouteExplain, d.explain)
	loadSealKey := func() error {
		key, err := access.LoadSealKey(d.core.Catalog.Store)
		if err == nil {
			d.identities.UseSealKey(key)
		}
		return err
	}
	if err := loadSealKey(); err != nil {
		// A pool that can't be written must still serve its long-lived keys.
		d.log.Warn("there are no temporary credentials until the pool can be written", "error", err)
		d.every(time.Minute, func(context.Context) { _ = loadSealKey() })
	}
	return nil
}
