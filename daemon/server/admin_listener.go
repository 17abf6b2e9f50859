package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// serveAdminListener starts before the pool opens, so that a probe can tell a slow start from a dead daemon.
func (d *daemon) serveAdminListener(context.Context) error {
	settings := d.Config.Admin
	if settings.Listen == "" && settings.TLSListen == "" {
		return nil
	}
	front := admin.Front{
		Address: string(settings.Listen), TLSAddress: string(settings.TLSListen), Routes: http.HandlerFunc(d.serveAdmin), Ready: d.ready,
		Token: func() string { return string(d.latest.Load().Admin.Token) }, Audit: d.audit, Log: d.log.Logger,
	}
	var err error
	if settings.TLSListen != "" {
		if front.TLS, err = d.offerCertificate("admin", func(c *config.Config) config.Certificate { return c.Admin.Certificate }); err != nil {
			return err
		}
	}
	listener, err := admin.Listen(front)
	if err != nil {
		return fmt.Errorf("[admin]: %w", err)
	}
	d.onStop(listener.Close)
	return nil
}

// ready returns why the daemon doesn't serve reads and writes, in no more words than a load balancer needs.
func (d *daemon) ready(ctx context.Context) error {
	var health api.Health
	switch {
	case !d.whole.Load():
	case d.member != nil:
		health = d.member.status(ctx).Health
	default:
		_ = d.gate.pass(ctx, func(_ context.Context, s *service) { health = api.Health(s.core.Drives.Status().Health) })
	}
	switch health {
	case "":
		return errors.New("not serving")
	case api.HealthReadOnly, api.HealthUnavailable:
		return errors.New(string(health))
	}
	return nil
}
