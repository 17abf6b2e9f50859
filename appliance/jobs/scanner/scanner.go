// Package scanner carries out lifecycle and ILM. It scans the buckets, and
// deletes, moves and tiers the versions whose time has come. The scan only
// proposes: each change is judged again in the transaction that makes it.
package scanner

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
)

const (
	scansPerDay = 4
	// After a change that may need placing, the next scan waits for the longer
	// of settleTime and restFactor times the last scan's length.
	settleTime = time.Second
	restFactor = 20
)

// Config is what a Scanner needs.
type Config struct {
	Catalog *catalog.Catalog
	Objects *objects.Service // it holds the policy
	Clouds  *cloud.Pools
	// Activity counts clients' requests, so that the scan can yield to them.
	Activity func() uint64
	// Removed reports whether a tenant has left the configuration, so that its buckets are left as they are. It may be nil.
	Removed func(record.TenantID) bool
	Audit   *audit.Log // may be nil
	Log     *slog.Logger
}

// Progress is the state of a scan.
type Progress struct {
	Running, Paused bool
	// Done and Total are the bytes of the versions in the buckets that have rules.
	Done, Total int64
	// Failed counts the versions that this scan, or else the last, could not deal with.
	Failed    int64
	LastError string
}

// Scanner is safe for concurrent use.
type Scanner struct {
	Config
	wake   chan struct{}
	paused atomic.Bool

	scanning sync.Mutex

	mu       sync.Mutex
	progress Progress
}

// New returns a scanner that does nothing until it is run or asked to scan.
func New(config Config) *Scanner { return &Scanner{Config: config, wake: make(chan struct{}, 1)} }

// Wake brings the next scan forward, because rules have changed.
func (c *Scanner) Wake() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// SetPaused holds or releases the scan.
func (c *Scanner) SetPaused(paused bool) { c.paused.Store(paused) }

// Progress describes the scan.
func (c *Scanner) Progress() Progress {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.progress
	p.Paused = c.paused.Load()
	return p
}

func (c *Scanner) report(change func(*Progress)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.progress)
}

func (c *Scanner) now() record.Time { return record.TimeOf(c.Catalog.Now()) }

// Run scans at once, at each quarter of a day, and soon after changes, until ctx ends.
func (c *Scanner) Run(ctx context.Context) {
	defer c.Catalog.Watch(func(actor catalog.Actor, b *catalog.Bucket, _ []tree.Change) {
		if _, own := actor.(catalog.System); !own && c.Objects.Policy().Covers(b) {
			c.Wake()
		}
	})()
	for ctx.Err() == nil {
		began := time.Now()
		if err := c.Scan(ctx); err != nil && !errors.Is(err, ctx.Err()) {
			c.Log.Warn("lifecycle and ILM have left work undone, and will try again", "versions", c.Progress().Failed, "error", err)
		}
		c.rest(ctx, time.Since(began))
	}
}

func (c *Scanner) rest(ctx context.Context, took time.Duration) {
	rested := time.Now().Add(max(settleTime, restFactor*took))
	var early <-chan time.Time
	for {
		period := time.Duration(c.Objects.Policy().Day) / scansPerDay
		select {
		case <-c.wake:
			if early == nil {
				early = time.After(time.Until(rested))
			}
			continue
		case <-early:
		case <-time.After(period - time.Duration(c.now())%period):
		case <-ctx.Done():
		}
		return
	}
}
