// Package monitor keeps a pool in step with its hardware. It faults drives that are pulled, brings
// back members that return, puts spares to use, works the lights and reports what happens.
//
// Everything is decided by comparing what is there with what was there at the last look. A uevent
// only makes the next look come at once, so a lost event, or a container that gets none, costs
// seconds and nothing else.
package monitor

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/enclosure"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/hotplug"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

const lookInterval = 2 * time.Second

// Policy is what the admin has asked for. It may change at any time.
type Policy struct {
	Paths        []string // where members may appear
	Spares       []string
	DrainFailing bool
	// MissingGrace is how long a drive that was absent at the start may take to appear before a spare is used.
	MissingGrace time.Duration
}

// Config is what a Monitor needs.
type Config struct {
	Pool           *drives.Service
	Policy         func() Policy
	Sysfs          sysfs.Dir
	Health         health.Reader
	HealthInterval time.Duration
	StateDir       string
	Inspect        func(path string) (pool.Contents, error)
	Emit           func(event.Event) // must not block
	Log            *slog.Logger
}

// Monitor is safe for concurrent use.
type Monitor struct {
	Config
	wake, poll chan struct{}

	acting   sync.Mutex // held while deciding on a change of the pool, and making it
	arrivals arrivals
	refusals map[string]string // the last failure of each automatic action, so that it is logged once

	mu      sync.Mutex // never held over I/O, so that a hung drive can't hold up a report
	members map[*pool.Drive]member
	spares  map[string]spareCheck
	drained []Drained // changed under acting too
	health  pool.Health
}

// member is what is known about a drive. It outlasts the device, which may be pulled.
type member struct {
	up       bool
	offline  bool      // by the admin's wish
	spared   bool      // a spare has been used for it
	block    sysfs.Dir // the device's folder; empty for an image file
	number   sysfs.Number
	slot     *enclosure.Slot
	report   *health.Report
	node     os.FileInfo // what its path led to when it came up
	slow     bool        // as last reported
	errors   errorCount
	hostFree *int64

	faultLit, locating bool
}

// New returns a monitor that knows the pool as it is now. Call Run.
func New(config Config) *Monitor {
	m := &Monitor{
		Config: config, wake: make(chan struct{}, 1), poll: make(chan struct{}, 1),
		refusals: map[string]string{}, members: map[*pool.Drive]member{}, spares: map[string]spareCheck{}, health: pool.OK,
	}
	for _, drive := range m.Pool.Drives() {
		m.admit(drive)
	}
	m.loadDrained()
	m.arrivals.scan(m.candidates(m.Policy()))
	m.arrivals.settleAll()
	return m
}

// Run watches until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	helpers.Go(func() { m.hearUevents(ctx) })
	helpers.Go(func() { m.pollHealth(ctx) })
	helpers.Go(func() { m.survey(ctx) })
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	for {
		changed := m.Pool.Changed()
		m.look(ctx)
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-m.wake:
		case <-ticker.C:
		}
	}
}

func (m *Monitor) look(ctx context.Context) {
	m.acting.Lock()
	defer m.acting.Unlock()
	policy := m.Policy()
	m.faultPulled(func(sysfs.Number) bool { return false })
	m.reportChanges()
	m.arrivals.scan(m.candidates(policy))
	m.rejoinArrivals()
	m.dropDrained(m.madeUpFor)
	m.relieve(ctx, policy)
	m.reportChanges()
	m.showFaults()
}

func (m *Monitor) hearUevents(ctx context.Context) {
	listener, err := hotplug.Listen()
	if err == nil {
		defer listener.Close()
		defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	}
	for err == nil {
		var heard hotplug.Event
		if heard, err = listener.Next(); err == nil {
			m.faultPulled(func(number sysfs.Number) bool { return heard == hotplug.Event{Action: hotplug.Removed, Device: number} })
			nudge(m.wake)
		}
	}
	if ctx.Err() == nil {
		m.Log.Warn("no uevents; drives that come and go are found by polling", "error", err)
	}
}

func nudge(signal chan struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (m *Monitor) member(drive *pool.Drive) member {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.members[drive]
}

func (m *Monitor) change(drive *pool.Drive, edit func(*member)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if known, ok := m.members[drive]; ok {
		edit(&known)
		m.members[drive] = known
	}
}

// admit starts to watch a member.
func (m *Monitor) admit(drive *pool.Drive) {
	known := member{up: true}
	if last := m.Pool.LastScrub(); last != nil {
		known.errors.scrubbed = last.Finished
	}
	m.mu.Lock()
	m.members[drive] = known
	m.mu.Unlock()
	m.attach(drive)
}

// attach finds the hardware behind a drive that has come up.
func (m *Monitor) attach(drive *pool.Drive) {
	var found member
	found.node, _ = os.Stat(drive.Path()) // without it, the drive is known only by its path
	if number, ok := sysfs.NumberOf(drive.Path()); ok && drive.Up() {
		if disk, ok := m.Sysfs.Disk(number); ok {
			found.number, found.block = number, m.Sysfs.Block(number)
			if slot, ok := enclosure.SlotOf(disk); ok {
				found.slot, found.faultLit, found.locating = &slot, slot.Lit(enclosure.Fault), slot.Lit(enclosure.Locate)
			}
		}
	}
	if before := m.member(drive); before.faultLit && (found.slot == nil || *found.slot != *before.slot) {
		m.light(*before.slot, enclosure.Fault, false)
	}
	m.change(drive, func(known *member) {
		found.up, found.report, found.errors = known.up, known.report, known.errors
		*known = found
	})
	nudge(m.poll)
}

// try logs the failure of an automatic action, unless it failed in the same way the last time.
func (m *Monitor) try(err error, format string, args ...any) bool {
	action := fmt.Sprintf(format, args...)
	if err == nil {
		delete(m.refusals, action)
	} else if m.refusals[action] != err.Error() {
		m.refusals[action] = err.Error()
		m.Log.Warn("could not "+action, "error", err)
	}
	return err == nil
}
