package server

import (
	"context"
	"net/netip"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/s3api"
)

func (d *daemon) serveS3(context.Context) error {
	settings := d.Config.S3
	if settings.Listen == "" && settings.TLSListen == "" {
		return nil
	}
	memoryBytes := clientMemory(d.Config.Pool.Memory)
	handler := s3api.New(s3api.Config{
		Objects: d.core.Objects, Services: d.core.Services, Identities: d.identities, Audit: d.audit, Options: s3Options(settings),
		MemoryBytes: memoryBytes, Now: time.Now, Log: d.log.Logger, Observe: d.metrics.Observe, Ready: d.core.Catalog.Store.Err,
	})
	d.onReload(func(next *config.Config) (func(), error) {
		return func() { handler.SetOptions(s3Options(next.S3)) }, nil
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
	return d.listen(listener{
		section: "s3", plain: settings.Listen, tls: settings.TLSListen, memoryBytes: memoryBytes,
		certificate: func(c *config.Config) config.Certificate { return c.S3.Certificate },
	}, handler)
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
