package server

import (
	"crypto/tls"
	"fmt"
	"net"
	"slices"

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
	return source.TLS(), nil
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
