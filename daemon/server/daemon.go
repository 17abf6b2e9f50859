// Package server is the running daemon: it joins the configuration, the core, the front ends and
// the admin API.
//
// The daemon is a list of parts, each with a file and a line in (*daemon).parts. A part's start
// function may use every part before it, and registers what it needs: onStop, spawn, onReload,
// onStatus, and routes on api or public. Parts stop in the reverse order.
package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/logging"
	"github.com/basaltstore/basalt/daemon/metrics"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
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

// daemon is what the parts share. Its fields are set during the start, and only read after it.
type daemon struct {
	Options
	started time.Time
	log     *logging.Log
	manager systemd.Manager
	metrics *metrics.Metrics
	latest  atomic.Pointer[config.Config] // as of the last reload

	// quit stops the daemon: cleanly if the cause is nil.
	quit context.CancelCauseFunc

	gate   gate
	api    *http.ServeMux // on the control socket, and behind the token on the admin listener
	public *http.ServeMux // on the admin listener, without the token

	audit      *audit.Log // nil if there is none
	identities *identity.Registry
	scanner    *scanner.Scanner
	core       *appliance.Core
	files      *files.Service
	hooks      *program.Queue
	monitor    *monitor.Monitor

	stops     []func() error
	reporters []func(*api.Status) error
	reloaders []reloader
	reloading sync.Mutex
}

// parts lists the start functions, in order. Their context ends when the daemon is told to stop.
func (d *daemon) parts() []func(context.Context) error {
	return []func(context.Context) error{
		d.lockStateDirectory,
		d.governHeap,
		d.openAudit,
		d.loadIdentities,
		d.serveControlSocket,
		d.serveAdminListener,
		d.openCore,
		d.useMasterKeys,
		d.serveAccess,
		d.runHooks,
		d.watchHardware,
		d.reportPool,
		d.manageDrives,
		d.offerScrub,
		d.offerBrowsing,
		d.manageLifecycle,
		d.deliverMessages,
		d.serveMounts, // before S3, whose first answer says that the mounts are ready
		d.serveS3,
		d.acceptReloads,
		d.watchPower,
		d.feedWatchdogs,
		d.openGate,
	}
}

// indexFailure is a reason to stop that a new start mends, by rebuilding the index.
type indexFailure struct{ error }

// errDrivesReturned is a reason to start again: only recovery can tell what became of
// the writes that were under way when too many drives went, or their host filled up.
var errDrivesReturned = errors.New("the drives take writes again")

// rebuildPause spaces out the rebuilds of a state directory that goes on failing. A run of an hour ends the row.
func rebuildPause(inARow int) time.Duration { return time.Duration(min(inARow, 20)) * time.Second / 2 }

// Run serves until ctx ends or a part fails, and then stops cleanly.
func Run(ctx context.Context, options Options) error {
	manager, log := systemd.Connect(), logging.New(options.LogTo, options.Config.Log)
	for rebuilds := 0; ; {
		began := time.Now()
		applied, err := run(ctx, options, manager, log)
		if time.Since(began) > time.Hour {
			rebuilds = 0
		}
		switch _, mendable := errors.AsType[indexFailure](err); {
		case ctx.Err() != nil:
			return err
		case errors.Is(err, errDrivesReturned):
			log.Warn("starting again, to recover the journal", "cause", err)
		case mendable:
			log.Error("starting again, to rebuild the index from the drives", "cause", err, "times_before", rebuilds)
			select {
			case <-ctx.Done():
				return err
			case <-time.After(rebuildPause(rebuilds)):
				rebuilds++
			}
		default:
			return err
		}
		// The keys of the start may have been revoked since, and the file may hold what no reload has accepted.
		options.Config = applied
	}
}

// run starts and stops the parts once, and returns the configuration that was last applied.
func run(ctx context.Context, options Options, manager systemd.Manager, log *logging.Log) (*config.Config, error) {
	ctx, quit := context.WithCancelCause(ctx)
	defer quit(nil)
	failure := make(chan error, 1)
	d := &daemon{
		Options: options, started: time.Now(), manager: manager,
		log: log, api: admin.NewMux(), public: http.NewServeMux(),
		quit: func(cause error) {
			select {
			case failure <- cause:
			default: // the first cause is the one to report
			}
			quit(cause)
		},
	}
	d.metrics = metrics.New(d)
	d.latest.Store(options.Config)

	err := d.serve(ctx, failure)
	return d.latest.Load(), err
}

func (d *daemon) serve(ctx context.Context, failure <-chan error) error {
	if err := d.start(ctx); err != nil && ctx.Err() == nil {
		return errors.Join(err, d.stop())
	}
	<-ctx.Done()
	d.quit(nil)
	cause := <-failure
	if cause == nil {
		d.log.Info("stopping")
		d.notify(d.manager.Stopping())
	} else {
		d.log.Warn("stopping", "cause", cause)
	}
	if err := errors.Join(cause, d.stop()); err != nil {
		return err
	}
	d.log.Info("stopped")
	return nil
}

func (d *daemon) start(ctx context.Context) error {
	d.log.Info("starting", "version", d.Version, "config", d.Config.File)
	for _, start := range d.parts() {
		if err := errors.Join(start(ctx), ctx.Err()); err != nil {
			return err
		}
	}
	status, err := d.Status(ctx)
	if err != nil {
		return err
	}
	d.log.Info("serving", "health", status.Health, "io", status.IO, "s3", status.S3, "took", time.Since(d.started).Round(time.Millisecond))
	d.notify(d.manager.Ready())
	if d.Ready != nil {
		d.Ready(status)
	}
	return nil
}

func (d *daemon) stop() (err error) {
	for _, stop := range slices.Backward(d.stops) {
		err = errors.Join(err, stop())
	}
	return err
}

// onStop registers what undoes a part's start.
func (d *daemon) onStop(stop func() error) { d.stops = append(d.stops, stop) }

// spawn runs work in the background. When the part stops, its context ends and it is waited for.
func (d *daemon) spawn(work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	d.onStop(func() error {
		cancel()
		running.Wait()
		return nil
	})
}

// every calls work at an interval, in the background.
func (d *daemon) every(interval time.Duration, work func(context.Context)) {
	d.spawn(func(ctx context.Context) { pause.Every(ctx, interval, work) })
}
