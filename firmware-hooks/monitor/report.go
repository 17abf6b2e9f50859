package monitor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// Hardware is what is known of the device behind a member. For one that is down, it is the last known.
type Hardware struct {
	Report   *health.Report // nil if there is no hardware, as with an image file
	Slot     string         // empty without an enclosure
	Locating bool
	Offline  bool // the admin has taken it out of service
	// NewErrors counts the drive's errors since a scrub or a verification last checked all of it.
	NewErrors int64
	// HostFree is the room on the file system of an image file; nil for a device.
	HostFree *int64
}

// Hardware returns what is known about a member, without asking the device.
func (m *Monitor) Hardware(drive *pool.Drive) Hardware {
	known := m.member(drive)
	hardware := Hardware{Report: known.report, Locating: known.locating, Offline: known.offline && !drive.Up()}
	hardware.NewErrors, hardware.HostFree = m.newErrors(drive), known.hostFree
	if known.slot != nil {
		hardware.Slot = known.slot.String()
	}
	if report := known.report; report != nil && !drive.Up() {
		hardware.Report = &health.Report{Model: report.Model, Serial: report.Serial, Firmware: report.Firmware, Verdict: health.Unknown}
	}
	return hardware
}

func (m *Monitor) emit(kind event.Kind, drive *pool.Drive, bad bool, what string) {
	hardware := m.Hardware(drive)
	subject := &event.Drive{ID: drive.UUID().String(), Path: drive.Path(), Slot: hardware.Slot}
	if hardware.Report != nil {
		subject.Model, subject.Serial = hardware.Report.Model, hardware.Report.Serial
	}
	state := string(drive.State())
	if kind == event.DriveRemoved {
		state = "removed"
	} else if hardware.Offline {
		state = "offline"
	}
	m.Emit(event.Event{Kind: kind, Message: "drive " + drive.Path() + " " + what, State: state, Bad: bad, Drive: subject})
}

// reportChanges emits an event for each difference between the pool and what was last reported.
func (m *Monitor) reportChanges() {
	m.mu.Lock()
	before := maps.Clone(m.members)
	m.mu.Unlock()
	drives := m.Pool.Drives()
	for _, drive := range drives {
		known, old := before[drive]
		switch up := drive.Up(); {
		case !old:
			m.admit(drive)
			m.emit(event.DriveAdded, drive, false, "joined the pool")
		case drive.Away(): // that is news of its node
		case up && !known.up:
			m.attach(drive)
			m.change(drive, func(known *member) { known.up = true })
			m.emit(event.DriveUp, drive, false, "is back")
		case !up && known.up:
			m.change(drive, func(known *member) { known.up = false })
			if known.offline {
				m.emit(event.DriveOffline, drive, false, "was taken out of service")
			} else {
				m.emit(event.DriveDown, drive, true, fmt.Sprintf("is %s: %s", drive.State(), drive.Reason()))
			}
		}
		m.newErrors(drive)
		m.reportSpeed(drive)
	}
	for drive := range before {
		if !slices.Contains(drives, drive) {
			m.emit(event.DriveRemoved, drive, false, "left the pool")
			m.mu.Lock()
			delete(m.members, drive)
			clear(m.spares) // it may lie at a spare's path
			m.mu.Unlock()
		}
	}
	if now := m.Pool.Health(); now != m.health {
		m.health = now
		m.Emit(event.Event{Kind: event.PoolHealth, Message: "the pool is " + string(now), State: string(now), Bad: now != pool.OK})
	}
}

func (m *Monitor) reportSpeed(drive *pool.Drive) {
	slow, was := drive.Slow(), false
	m.change(drive, func(known *member) { was, known.slow = known.slow, slow != nil })
	if slow != nil && !was {
		m.emit(event.DriveSlow, drive, true, fmt.Sprintf("is slow: it takes %v over a request, and its peers %v", slow.Latency.Round(time.Microsecond), slow.Peers.Round(time.Microsecond)))
	} else if slow == nil && was && drive.Up() {
		m.emit(event.DriveSlow, drive, false, "keeps up with its peers again")
	}
}

func (m *Monitor) pollHealth(ctx context.Context) {
	ticker := time.NewTicker(m.HealthInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.poll:
		case <-ticker.C:
		}
		for _, drive := range m.Pool.Drives() {
			if drive.Up() && ctx.Err() == nil {
				m.examine(ctx, drive)
			}
		}
	}
}

// examine reads a member's health. A prediction of failure stands until the drive itself takes it back.
func (m *Monitor) examine(ctx context.Context, drive *pool.Drive) {
	known := m.member(drive)
	disk, ok := m.Sysfs.Disk(known.number)
	if known.block == "" || !ok {
		return
	}
	report, present := m.Health.Read(ctx, drive.Path(), disk)
	if !present || ctx.Err() != nil {
		return
	}
	var before health.Report
	if known = m.member(drive); known.report != nil {
		before = *known.report
	}
	// A SCSI drive has room for one complaint, so its warning may hide its prediction.
	if before.Verdict == health.Failing && (report.Verdict == health.Unknown || report.Verdict == health.Good && report.Warning != "") {
		report.Verdict, report.Reason = before.Verdict, before.Reason
	}
	m.change(drive, func(known *member) { known.report = &report })
	if report.Warning != "" && report.Warning != before.Warning {
		m.Log.Warn("a drive gives a warning", "drive", drive.Path(), "serial", report.Serial, "warning", report.Warning)
		m.emit(event.DriveWarning, drive, true, "gives a warning: "+report.Warning)
	} else if report.Warning == "" && before.Warning != "" {
		m.emit(event.DriveWarning, drive, false, "has withdrawn its warning")
	}
	if report.Verdict == health.Failing && before.Verdict != health.Failing {
		m.Log.Error("a drive predicts its failure", "drive", drive.Path(), "serial", report.Serial, "reason", report.Reason)
		m.emit(event.DriveFailing, drive, true, "predicts its failure: "+report.Reason)
		nudge(m.wake)
	}
}
