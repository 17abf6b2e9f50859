package server

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/server"
)

// drainTimeout is how long a stop waits for the requests under way.
const drainTimeout = 30 * time.Second

// s3Listener passes requests to the handler of the service. Between two services it answers 503.
type s3Listener struct {
	handler atomic.Pointer[s3api.Handler]
	server  *server.Server // nil until it listens
	log     *slog.Logger
}

func (l *s3Listener) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if handler := l.handler.Load(); handler != nil {
		handler.ServeHTTP(w, r)
	} else {
		s3err.Unavailable(w, r, "The appliance is opening its pool again.")
	}
}

// drain ends the requests that are under way, in one of the server's two ways.
func (l *s3Listener) drain(how func(*server.Server, context.Context) error, patience time.Duration) {
	if l.server == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if how(l.server, ctx) != nil {
		l.log.Warn("cut off the requests that were still under way", "listener", "s3", "after", patience)
	}
}

func (l *s3Listener) shutDown() { l.drain((*server.Server).Shutdown, drainTimeout) }

func (d *daemon) listenForS3(context.Context) (err error) {
	settings := d.Config.S3
	var handler http.Handler = &d.s3
	if d.member != nil { // even without an address, it serves what the other nodes pass on
		handler = d.member.door
	} else if settings.Listen == "" && settings.TLSListen == "" {
		return nil
	}
	listen := server.Config{
		Address: string(settings.Listen), TLSAddress: string(settings.TLSListen), MemoryBytes: clientMemory(d.Config.Pool.Memory), Logger: d.log.Logger,
	}
	if settings.TLSListen != "" {
		if listen.TLS, err = d.offerCertificate("s3", func(c *config.Config) config.Certificate { return c.S3.Certificate }); err != nil {
			return err
		}
	}
	d.s3.log = d.log.Logger
	if d.s3.server, err = server.Listen(listen, handler); err != nil {
		return fmt.Errorf("[s3]: %w", err)
	}
	go d.s3.server.Serve()
	d.onStop(func() error {
		d.s3.shutDown()
		return nil
	})
	d.onStatus(func(status *api.Status) error {
		if settings.Listen != "" {
			status.S3 = append(status.S3, "http://"+string(settings.Listen))
		}
		if settings.TLSListen != "" {
			status.S3 = append(status.S3, "https://"+string(settings.TLSListen))
		}
		return nil
	})
	return nil
}

func (s *service) serveS3(context.Context) error {
	d := s.daemon
	handler := s3api.New(s3api.Config{
		Objects: s.core.Objects, Services: s.core.Services, Identities: s.core.Identities, Audit: d.audit, Options: s3Options(s.config.S3),
		MemoryBytes: clientMemory(d.Config.Pool.Memory), Now: time.Now, Log: d.log.Logger, Observe: d.metrics.Observe, Ready: s.core.Err,
	})
	s.onReload(func(next *config.Config) (func(), error) {
		return func() { handler.SetOptions(s3Options(next.S3)) }, nil
	})
	s.s3 = handler
	if s.head != nil {
		s.head.s3.Handler = handler
		s.onStop(func() error {
			if !s.head.s3.end(handoverDrain) {
				d.s3.drain((*server.Server).Drain, 0)
			}
			return nil
		})
		return nil
	}
	d.s3.handler.Store(handler)
	s.onStop(func() error {
		d.s3.handler.Store(nil)
		d.s3.drain((*server.Server).Drain, drainTimeout)
		return nil
	})
	return nil
}

// clientMemory returns what S3's connections and requests may hold together, on the heap.
// The fixed part lies outside the pool's budget: see heap.Govern.
func clientMemory(budget config.Size) int64 { return 144<<20 + int64(budget)/8 }

func s3Options(settings config.S3) s3api.Options {
	options := s3api.Options{
		Domains: settings.Domains, Regions: settings.Regions,
		AllowLegacyCompliance: settings.AllowLegacyCompliance, AllowInsecureSSEC: settings.AllowInsecureSSEC,
	}
	for _, network := range settings.TrustedProxies {
		options.TrustedProxies = append(options.TrustedProxies, netip.Prefix(network))
	}
	return options
}
