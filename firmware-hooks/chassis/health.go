package chassis

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

func (c *Chassis) pollHealth(ctx context.Context) {
	ticker := time.NewTicker(c.config.HealthInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.poll:
		case <-ticker.C:
		}
		for _, b := range c.all() {
			c.examine(ctx, b.ID)
		}
	}
}

// examine reads the health of a member that is up. A prediction of failure stands until the drive itself takes it back.
func (c *Chassis) examine(ctx context.Context, id string) {
	b, _ := c.bay(id)
	if !b.up() || b.seat == nil || b.seat.block == "" || ctx.Err() != nil {
		return
	}
	disk, ok := c.config.Sysfs.Disk(b.seat.number)
	if !ok {
		return
	}
	report, present := c.config.Health.Read(ctx, b.path, disk)
	if !present || ctx.Err() != nil {
		return
	}
	var before health.Report
	b = c.change(id, func(b *bay) {
		if b.report != nil {
			before = *b.report
		}
		// A SCSI drive has room for one complaint, so its warning may hide its prediction.
		if before.Verdict == health.Failing && (report.Verdict == health.Unknown || report.Verdict == health.Good && report.Warning != "") {
			report.Verdict, report.Reason = before.Verdict, before.Reason
		}
		b.report = &report
	})
	if b.report != nil { // it is still a member
		c.announceHealth(b, before)
		nudge(c.news)
	}
}

func (c *Chassis) announceHealth(b bay, before health.Report) {
	report := b.report
	if report.Warning != "" && report.Warning != before.Warning {
		c.config.Log.Warn("a drive gives a warning", "drive", b.Path, "serial", report.Serial, "warning", report.Warning)
		c.emit(event.DriveWarning, b, true, "gives a warning: "+report.Warning)
	} else if report.Warning == "" && before.Warning != "" {
		c.emit(event.DriveWarning, b, false, "has withdrawn its warning")
	}
	if report.Verdict == health.Failing && before.Verdict != health.Failing {
		c.config.Log.Error("a drive predicts its failure", "drive", b.Path, "serial", report.Serial, "reason", report.Reason)
		c.emit(event.DriveFailing, b, true, "predicts its failure: "+report.Reason)
	}
}

// predictsFailure asks a drive that is not a working member.
func (c *Chassis) predictsFailure(ctx context.Context, path string) (reason string, failing bool) {
	if number, ok := sysfs.NumberOf(path); ok {
		if disk, ok := c.config.Sysfs.Disk(number); ok {
			report, _ := c.config.Health.Read(ctx, path, disk)
			return report.Reason, report.Verdict == health.Failing
		}
	}
	return "", false
}
