package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/certificate"
	"github.com/basaltstore/basalt/daemon/config"
)

// offerCertificate returns the TLS settings of a section's listener, which follow the latest configuration.
func (d *daemon) offerCertificate(section string, of func(*config.Config) config.Certificate) (*tls.Config, error) {
	files := of(d.Config)
	source, err := certificate.Open(certificate.Config{
		CertFile: string(files.TLSCert), KeyFile: string(files.TLSKey),
		StateDir: string(d.Config.StateDir), Hosts: certificateHosts(d.Config), Logger: d.log.Logger,
	})
	if err != nil {
		return nil, fmt.Errorf("[%s]: %w", section, err)
	}
	d.onReload(func(next *config.Config) (func(), error) {
		files := of(next)
		apply, err := source.Prepare(string(files.TLSCert), string(files.TLSKey))
		if err != nil {
			return nil, fmt.Errorf("%s.tls_cert: %w", section, err)
		}
		return apply, nil
	})
	d.onStatus(func(*api.Status) error {
		if err := source.CheckExpiry(time.Now()); err != nil {
			return fmt.Errorf("%s.tls_listen: %w", section, err)
		}
		return nil
	})
	if d.Config.Grid != nil {
		d.coverGridDomains(source)
	}
	return source.TLS(), nil
}

// coverGridDomains keeps the grid's s3.domains, which this node's file need not have, in a generated certificate.
func (d *daemon) coverGridDomains(source *certificate.Source) {
	var covered uint64 // a revision of the grid's configuration
	d.every(time.Second, func(context.Context) {
		if !d.whole.Load() || !d.reloading.TryLock() {
			return
		}
		defer d.reloading.Unlock()
		stored := d.member.shared.Load()
		if stored == nil || stored.Revision == covered {
			return
		}
		covered = stored.Revision
		merged, err := d.Config.WithShared(stored.Data)
		if err == nil {
			err = source.Cover(append(certificateHosts(d.Config), merged.S3.Domains...))
		}
		if err != nil {
			d.log.Warn("the generated TLS certificate may lack the grid's domains", "error", err)
		}
	})
}

// certificateHosts is the same for both listeners, because they share the generated certificate.
func certificateHosts(c *config.Config) []string {
	hosts := slices.Clone(c.S3.Domains)
	for _, address := range []config.Address{c.S3.TLSListen, c.Admin.TLSListen} {
		if host, _, _ := net.SplitHostPort(string(address)); host != "" && !net.ParseIP(host).IsUnspecified() {
			hosts = append(hosts, host)
		}
	}
	return hosts
}
