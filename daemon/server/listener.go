package server

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/s3api/server"
)

// drainTimeout is how long a stop waits for the requests under way.
const drainTimeout = 30 * time.Second

// listener is a section's pair of addresses, either of which may be empty.
type listener struct {
	section         string
	plain, tls      config.Address
	certificate     func(*config.Config) config.Certificate
	maxConnections  int // zero: S3's default
	memoryBytes     int64
	cancelAbandoned bool
}

// listen serves a handler until the daemon stops, with the certificate of the latest configuration.
func (d *daemon) listen(l listener, handler http.Handler) error {
	files := l.certificate(d.Config)
	bound, err := server.Listen(server.Config{
		Address: string(l.plain), TLSAddress: string(l.tls), CertFile: string(files.TLSCert), KeyFile: string(files.TLSKey),
		StateDir: string(d.Config.StateDir), Hosts: certificateHosts(d.Config),
		MaxConnections: l.maxConnections, MemoryBytes: l.memoryBytes, CancelAbandoned: l.cancelAbandoned, Logger: d.log.Logger,
	}, handler)
	if err != nil {
		return fmt.Errorf("[%s]: %w", l.section, err)
	}
	go bound.Serve()
	d.onStop(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		if bound.Shutdown(ctx) != nil {
			d.log.Warn("cut off the requests that were still under way", "listener", l.section, "after", drainTimeout)
		}
		return nil
	})
	d.onReload(func(next *config.Config) (func(), error) {
		files := l.certificate(next)
		apply, err := bound.PrepareCertificate(string(files.TLSCert), string(files.TLSKey))
		if err != nil {
			return nil, fmt.Errorf("%s.tls_cert: %w", l.section, err)
		}
		return apply, nil
	})
	return nil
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
