// Package assembly joins the tiers that need no settings, identities or keys: the storage engine, the
// contents on it, the catalog that holds the rules about objects, and the services over that.
// It knows the order in which they start and stop, and checks them against each other.
package assembly

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/damage"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
)

// Config says which pool to open, and how.
type Config struct {
	engine.Config
	Compression frame.Compression
	// Limits gives the quotas; nil means that there are none.
	Limits func(tenant record.TenantID, bucket string) catalog.Limits
	Now    func() time.Time // nil means time.Now
	// Opened, if set, is called once the engine is open, before anything is built on it.
	Opened func(context.Context, *engine.Engine) error
	// NodesPresent reports whether a grid's head reaches all nodes, also those without drives. It may be nil.
	NodesPresent func() bool
}

// Parts is an open pool with the tiers that stand on it.
type Parts struct {
	*engine.Engine
	Content    *content.Store
	Catalog    *catalog.Catalog
	Clouds     *cloud.Pools
	Protection *protection.Rules
	Objects    *objects.Service
	Services   *services.Services

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open recovers a pool and, unless it is opened read-only, starts freeing what is no longer held.
func Open(ctx context.Context, config Config) (*Parts, error) {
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
	if config.Opened != nil {
		if err := config.Opened(ctx, e); err != nil {
			return nil, errors.Join(err, e.Close())
		}
	}
	c := &Parts{Engine: e}
	c.Content = content.New(content.Config{Store: e.Store, Chunks: e.Chunks, Buffers: e.Buffers, Compression: config.Compression, Log: config.Log})
	c.Catalog = catalog.New(catalog.Config{Store: e.Store, Content: c.Content, Now: config.Now, Limits: config.Limits, Damage: damage.NewRegister(config.Log)})
	c.Clouds = cloud.New(e.Store, c.Catalog.Damage, config.Log)
	pooled := drives{e, config.NodesPresent}
	var grid objects.Grid
	if e.Pool.InGrid() {
		grid = sites{e}
	}
	c.Protection = protection.New(c.Catalog, pooled.Fits)
	c.Objects = objects.New(objects.Config{Catalog: c.Catalog, Clouds: c.Clouds, Protection: c.Protection, Drives: pooled, Grid: grid, Log: config.Log})
	c.Services = services.New(c.Catalog, c.Objects, pooled.full, config.Log)

	ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	if !config.ReadOnly && !config.Salvage && !config.Repairing {
		c.running.Go(func() { c.Content.Run(ctx) })
		c.running.Go(func() { c.Objects.Run(ctx) })
		c.running.Go(func() { c.Clouds.Run(ctx) })
	}
	return c, nil
}

// drives answers for the engine what the objects ask about its drives.
type drives struct {
	*engine.Engine
	nodesPresent func() bool
}

func (d drives) full() bool { return d.Chunks.Admit(0) != nil }

// Whole reports whether all of a class's drives are up. A grid needs all its nodes, and the drives of every class.
func (d drives) Whole(class string) bool {
	return (d.nodesPresent == nil || d.nodesPresent()) && !slices.ContainsFunc(d.Pool.Drives(), func(drive *pool.Drive) bool {
		return (d.Pool.InGrid() || drive.Class() == cmp.Or(class, pool.StandardClass)) && !drive.Up()
	})
}

func (d drives) Fits(p chunks.Placement, size int64) bool { return d.Chunks.Fits(p, size) }

// Close makes every change durable and releases the drives. The front ends must
// have stopped. It may be called twice.
func (c *Parts) Close() error {
	err := c.Services.Close()
	c.stop()
	c.running.Wait()
	return errors.Join(err, c.Engine.Close())
}
