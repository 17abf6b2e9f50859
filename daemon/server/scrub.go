package server

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
)

const (
	maxDamagedNames = 10000
	namingInterval  = 5 * time.Second
)

func (d *daemon) offerScrub(context.Context) error {
	// Naming what is lost walks every object, so it is done once for each report, and never for a status.
	var named atomic.Pointer[api.Scrub]
	name := func(ctx context.Context, report repair.Report) (scrub api.Scrub, err error) {
		scrub = describeScrub(report)
		names, err := d.core.Owners(ctx, report.LostIDs, maxDamagedNames)
		if scrub.Damaged = append(scrub.Damaged, names...); err == nil {
			named.Store(&scrub)
		}
		return scrub, err
	}
	last := func() (report *repair.Report, done *api.Scrub) {
		report, done = d.core.Repair.LastScrub(), named.Load()
		if report == nil || done == nil || !done.Finished.Equal(report.Finished) {
			return report, nil
		}
		return report, done
	}
	d.every(namingInterval, func(ctx context.Context) {
		if report, done := last(); report != nil && done == nil {
			_, _ = name(ctx, *report) // it is tried again
		}
	})
	d.onStatus(func(status *api.Status) error {
		report, done := last()
		if status.LastScrub = done; report != nil && done == nil {
			status.LastScrub = new(describeScrub(*report))
		}
		return nil
	})
	admin.Report(d.api, api.RouteScrub, func(context.Context) (api.Done, error) {
		if err := d.writable(); err != nil || !d.core.Repair.StartScrub() {
			return api.Done{Message: "A scrub is under way already."}, err
		}
		return api.Done{Message: "The scrub has started."}, nil
	})
	admin.Report(d.api, api.RouteScrubWait, func(ctx context.Context) (api.Scrub, error) {
		if err := d.writable(); err != nil {
			return api.Scrub{}, err
		}
		report, err := d.core.Repair.Scrub(ctx)
		if err != nil {
			return api.Scrub{}, err
		}
		return name(ctx, report)
	})
	return nil
}

func describeScrub(report repair.Report) api.Scrub {
	return api.Scrub{
		Finished: report.Finished, Bytes: report.Bytes, Repaired: report.Repaired, Unrepaired: report.Unrepaired,
		Lost: report.Lost, Damaged: []string{}, Problem: report.Problem,
	}
}
