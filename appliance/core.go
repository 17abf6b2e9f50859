// Package appliance assembles the core: the storage engine, the contents on it,
// the catalog that holds every rule about objects, and the services over that.
// Its sub-packages do the work; this one knows the order in which they start and stop.
package appliance

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/catalog"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/engine"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/services"
	"github.com/basaltstore/basalt/disk/pool"
)

// Config says which pool to open, and how.
type Config struct {
	engine.Config
	Compression frame.Compression
	// Limits gives the quotas; nil means that there are none.
	Limits func(tenant record.TenantID, bucket string) catalog.Limits
	Now    func() time.Time // nil means time.Now
}

// Core is an open pool with all that stands on it, up to the front ends.
type Core struct {
	*engine.Engine
	Content  *content.Store
	Catalog  *catalog.Catalog
	Objects  *objects.Service
	Services *services.Services

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open recovers a pool and, unless it is opened read-only, starts freeing what is no longer held.
func Open(ctx context.Context, config Config) (*Core, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Limits == nil {
		config.Limits = func(record.TenantID, string) catalog.Limits { return catalog.Limits{} }
	}
	e, err := engine.Open(ctx, config.Config)
	if err != nil {
		return nil, err
	}
	c := &Core{Engine: e}
	c.Content = content.New(content.Config{Store: e.Store, Chunks: e.Chunks, Buffers: e.Buffers, Compression: config.Compression, Log: config.Log})
	c.Catalog = catalog.New(catalog.Config{Store: e.Store, Content: c.Content, Now: config.Now, Limits: config.Limits})
	c.Objects = objects.New(objects.Config{Catalog: c.Catalog, Whole: c.whole, Log: config.Log})
	c.Services = services.New(c.Catalog, c.Objects, config.Log)

	ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	if !config.ReadOnly && !config.Salvage {
		c.running.Go(func() { c.Content.Run(ctx) })
		c.running.Go(func() { c.Objects.Run(ctx) })
	}
	return c, nil
}

// whole reports whether every drive of a class is up.
func (c *Core) whole(class string) bool {
	for _, d := range c.Pool.Drives() {
		if d.Class() == cmp.Or(class, pool.StandardClass) && !d.Up() {
			return false
		}
	}
	return true
}

// Close makes every change durable and releases the drives. The front ends must
// have stopped. It may be called twice.
func (c *Core) Close() error {
	err := c.Services.Close()
	c.stop()
	c.running.Wait()
	return errors.Join(err, c.Engine.Close())
}
