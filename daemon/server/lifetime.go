package server

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// part starts one part. Its context ends when the daemon is told to stop.
type part func(context.Context) error

// startParts stops at the first that fails.
func startParts(ctx context.Context, parts []part) error {
	for _, start := range parts {
		if err := cmp.Or(start(ctx), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// reloader checks a new configuration and changes nothing. If every part accepts it, each apply is called.
type reloader func(next *config.Config) (apply func(), err error)

// lifetime holds what some parts have registered as they started.
type lifetime struct {
	stops     []func() error
	reporters []func(*api.Status) error
	reloaders []reloader
}

// onStop registers what undoes a part's start.
func (l *lifetime) onStop(stop func() error) { l.stops = append(l.stops, stop) }

// onStatus registers a part's share of the status.
func (l *lifetime) onStatus(report func(*api.Status) error) {
	l.reporters = append(l.reporters, report)
}

// onReload registers a part's share of a reload.
func (l *lifetime) onReload(r reloader) { l.reloaders = append(l.reloaders, r) }

// spawn runs work in the background. When the part stops, its context ends and it is waited for.
func (l *lifetime) spawn(work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	l.onStop(func() error {
		cancel()
		running.Wait()
		return nil
	})
}

// every calls work at an interval, in the background.
func (l *lifetime) every(interval time.Duration, work func(context.Context)) {
	l.spawn(func(ctx context.Context) { pause.Every(ctx, interval, work) })
}

func (l *lifetime) stop() (err error) {
	for _, stop := range slices.Backward(l.stops) {
		err = errors.Join(err, stop())
	}
	return err
}
