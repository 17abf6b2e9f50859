// Package server starts, stops and reloads the daemon.
//
// There are two lifetimes. The daemon lives as long as the process, and has the listeners, the logs and
// the watchers of the machine. A service lives as long as one open core, and has what needs that: the
// S3 handler, the mounts, the admin routes and the monitor of the drives. A daemon may open many
// services, one after the other. A grid's node has one for each of its terms as the head, and passes
// requests to another node at other times.
//
// Each is a list of parts, with a file and a line in a list. A part's start function may use every part
// before it, and registers what it needs with its lifetime. Parts stop in the reverse order.
package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/logging"
	"github.com/basaltstore/basalt/daemon/metrics"
	"github.com/basaltstore/basalt/firmware-hooks/program"
	"github.com/basaltstore/basalt/firmware-hooks/systemd"
)

// Options says how to run the daemon.
type Options struct {
	Config  *config.Config // as at the start, and so what holds for every key that isn't live
	Version string
	LogTo   io.Writer
	Salvage bool
	Reloads <-chan os.Signal
	Ready   func(api.Status) // optional; called once all is served
}

// daemon is what lives as long as the process. Its fields are set during the start, and only read after it.
type daemon struct {
	Options
	lifetime
	started time.Time
	log     *logging.Log
	manager systemd.Manager
	metrics *metrics.Metrics
	latest  atomic.Pointer[config.Config] // as of the last reload
	poolID  atomic.Pointer[string]        // nil until a core has been opened
	// quit stops the daemon cleanly.
	quit context.CancelFunc

	audit  *audit.Log // nil if there is none
	hooks  *program.Queue
	gate   gate
	s3     s3Listener
	member *member // nil unless this machine is a node of a grid
	// routes are the admin routes, and whole says that they and all parts of the daemon are there.
	routes http.Handler
	whole  atomic.Bool

	reloading sync.Mutex
}

// partsBefore start before the first core is opened, which can take long.
func (d *daemon) partsBefore() []part {
	return []part{
		d.lockStateDirectory,
		d.governHeap,
		d.openAudit,
		d.runHooks,
		d.serveControlSocket,
		d.serveAdminListener,
	}
}

// partsAfter start once it is open. So S3's first answer says that the mounts are ready too.
func (d *daemon) partsAfter() []part {
	return []part{
		d.listenForS3,
		d.acceptReloads,
		d.watchPower,
		d.feedWatchdogs,
	}
}

// Run serves until ctx ends or a part fails, and then stops cleanly.
func Run(ctx context.Context, options Options) error {
	d := &daemon{Options: options, started: time.Now(), manager: systemd.Connect(), log: logging.New(options.LogTo, options.Config.Log)}
	ctx, d.quit = context.WithCancel(ctx)
	defer d.quit()
	d.metrics = metrics.New(d)
	d.latest.Store(options.Config)
	d.routes = &d.gate

	d.log.Info("starting", "version", d.Version, "config", d.Config.File)
	err := startParts(ctx, d.partsBefore())
	if err == nil && d.Config.Grid != nil {
		err = d.serveGrid(ctx)
	} else if err == nil {
		err = d.serveAlone(ctx)
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) { // told to stop during a start
		err = nil
	}
	if err := errors.Join(err, d.stop()); err != nil {
		return err
	}
	d.log.Info("stopped")
	return nil
}

// serveAlone opens the core, and opens it again whenever it asks for that, until ctx ends.
func (d *daemon) serveAlone(ctx context.Context) error {
	for first, rebuilds := true, 0; ; first = false {
		began := time.Now()
		s := &service{daemon: d, config: d.serviceConfig()}
		if err := s.start(ctx); err != nil {
			return err
		}
		if first {
			if err := startParts(ctx, d.partsAfter()); err != nil {
				return errors.Join(err, d.closeService(s))
			}
			d.whole.Store(true)
		}
		d.announceService(ctx, s, began)

		cause := s.core.AwaitReopening(ctx)
		if cause == nil || ctx.Err() != nil {
			d.log.Info("stopping")
			d.notify(d.manager.Stopping())
			d.s3.shutDown()
			return d.closeService(s)
		}
		d.log.Warn("opening the pool again", "cause", cause)
		if err := d.closeService(s); err != nil {
			d.log.Warn("the pool was not closed cleanly", "error", err)
		}
		if time.Since(began) > time.Hour {
			rebuilds = 0
		}
		if errors.Is(cause, appliance.ErrIndexFailed) {
			pause.For(ctx, rebuildPause(rebuilds))
			rebuilds++
		}
	}
}

// rebuildPause spaces out the rebuilds of a state directory that goes on failing. A run of an hour ends the row.
func rebuildPause(inARow int) time.Duration { return time.Duration(min(inARow, 20)) * time.Second / 2 }

// announceService lets the admin's requests in, and tells all who wait that the daemon serves.
func (d *daemon) announceService(ctx context.Context, s *service, began time.Time) {
	d.gate.admit(s)
	status, _ := d.Status(ctx) // the gate is open
	d.log.Info("serving", "health", status.Health, "io", status.IO, "s3", status.S3, "took", time.Since(began).Round(time.Millisecond))
	d.notify(d.manager.Ready())
	if d.Ready != nil {
		d.Ready(status)
	}
}
