package server

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

func (d *daemon) reportPool(context.Context) error {
	d.onStatus(func(status *api.Status) error {
		now := d.core.Status()
		status.Health, status.UsedBytes, status.FreeBytes, status.UsableBytes = api.Health(now.Health), now.Used, now.Free, now.Usable
		status.ReservedBytes, status.FullRatio, status.Full = now.Reserved, now.FullRatio, now.Full
		status.PoolID, status.IO, status.Parity = d.core.Pool.ID().String(), d.core.Pool.IO(), d.core.Pool.Parity()
		if now.Refusal != nil {
			status.Reason = now.Refusal.Error()
		}
		for _, drive := range now.Drives {
			status.Drives = append(status.Drives, d.describeDrive(drive))
		}
		d.reportSpares(status)
		d.reportClasses(status, now)
		for _, job := range d.core.Repair.Jobs() {
			report := api.Job{Kind: string(job.Kind), DoneBytes: job.Done, TotalBytes: job.Total, Paused: job.Paused}
			if job.Err != nil {
				report.Error = job.Err.Error()
			}
			status.Jobs = append(status.Jobs, report)
		}
		totals, err := d.totals()
		if err != nil {
			return fmt.Errorf("the pool's totals can't be read: %w", err)
		}
		status.CompressionRatio = float64(totals.Plain) / float64(max(1, totals.Stored))
		return nil
	})
	d.onStatus(d.reportQuotas)
	d.guardLayout()
	return nil
}

func (d *daemon) reportSpares(status *api.Status) {
	fit, unfit := d.monitor.Spares()
	status.Spares, status.UnfitSpares = fit, []api.UnfitSpare{}
	for _, spare := range unfit {
		status.UnfitSpares = append(status.UnfitSpares, api.UnfitSpare(spare))
	}
}

func (d *daemon) totals() (totals chunks.Totals, err error) {
	err = d.core.Store.Glance(func(tx *store.Tx) (err error) {
		totals, err = d.core.Chunks.Totals(tx)
		return err
	})
	return totals, err
}

// usableSpace is what `df` shows: sizes after parity.
func (d *daemon) usableSpace() (total, free int64) {
	now := d.core.Status()
	drives := int64(len(now.Drives))
	return now.Used/drives*max(1, drives-int64(d.core.Pool.Parity())) + now.Usable, now.Usable
}

func (d *daemon) describeDrive(drive engine.DriveStatus) api.Drive {
	stats, hardware := drive.Stats(), d.monitor.Hardware(drive.Drive)
	report := api.Drive{
		ID: drive.UUID().String(), Path: drive.Path(), Class: drive.Class(),
		State: string(drive.State()), Up: drive.Up(), Reason: drive.Reason(), Leaving: drive.Draining(),
		SizeBytes: drive.Size(), UsedBytes: drive.Used, Errors: drive.Errors(),
		ReadBytes: int64(stats.ReadBytes), WrittenBytes: int64(stats.WrittenBytes),
		MayReturn: drive.MayReturn(), NewErrors: hardware.NewErrors, HostFreeBytes: hardware.HostFree,
	}
	if slow := drive.Slow(); slow != nil {
		report.Slow = &api.Slowness{LatencySeconds: slow.Latency.Seconds(), PeersSeconds: slow.Peers.Seconds(), Since: slow.Since}
	}
	if hardware.Offline {
		report.State = api.StateOffline
	}
	if hardware.Report != nil || hardware.Slot != "" {
		report.Hardware = &api.Hardware{Health: string(health.Unknown), Slot: hardware.Slot, Locating: hardware.Locating}
	}
	if said, h := hardware.Report, report.Hardware; said != nil {
		h.Model, h.Serial, h.Firmware, h.Health, h.Reason = said.Model, said.Serial, said.Firmware, string(said.Verdict), said.Reason
		h.Warning, h.Celsius, h.WearPercent, h.MediaErrors = said.Warning, said.Celsius, said.WearPercent, said.MediaErrors
	}
	return report
}
