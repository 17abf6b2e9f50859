package chassis

import (
	"fmt"

	"github.com/basaltstore/basalt/firmware-hooks/enclosure"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// bay is what is known about a member. It outlasts the device, which may be pulled.
type bay struct {
	Member        // as of the last roster
	path   string // on this machine

	seat     *seat  // nil unless it has been seen up
	lost     string // why the seat's device must be given up
	report   *health.Report
	hostFree *int64

	offline bool // by the admin's wish
	barred  bool // a guarded queue doesn't open it

	toldDown, toldSlow bool // as the hooks last heard
	faultLit, locating bool
}

func (b bay) slot() *enclosure.Slot {
	if b.seat == nil {
		return nil
	}
	return b.seat.slot
}

func (b bay) hardware() Hardware {
	h := Hardware{Report: b.report, Locating: b.locating, Offline: b.offline}
	if b.up() {
		h.Lost, h.HostFree = b.lost, b.hostFree
	}
	if slot := b.slot(); slot != nil {
		h.Slot = slot.String()
	}
	return h
}

func (c *Chassis) bay(id string) (b bay, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b, known = c.bays[id]
	return b, known
}

// all returns the bays in the roster's order.
func (c *Chassis) all() (bays []bay) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, member := range c.roster.Members {
		if b, known := c.bays[member.ID]; known {
			bays = append(bays, b)
		}
	}
	return bays
}

// MemberPaths returns where this machine's members were last seen, those that are up first.
func (c *Chassis) MemberPaths() []string {
	var up, down []string
	for _, b := range c.all() {
		if b.up() {
			up = append(up, b.path)
		} else {
			down = append(down, b.path)
		}
	}
	return append(up, down...)
}

// change edits a bay, if it is still there, and returns it as it is afterwards.
func (c *Chassis) change(id string, edit func(*bay)) bay {
	c.mu.Lock()
	defer c.mu.Unlock()
	b, known := c.bays[id]
	if known {
		edit(&b)
		c.bays[id] = b
	}
	return b
}

// follow brings a bay up to date, and emits an event for each difference from what was last told.
// acquainted says that there has been a roster before.
func (c *Chassis) follow(member Member, term uint64, acquainted bool) {
	c.mu.Lock()
	b, known := c.bays[member.ID]
	b.Member, b.path = member, c.path(member.Path)
	c.bays[member.ID] = b
	c.mu.Unlock()
	if b.up() && (b.seat == nil || b.seat.term != term || b.seat.opening != b.Opening) {
		b = c.attach(b, term)
	} else if !b.up() {
		b.seat.close()
	}
	if !known && (acquainted || member.New) {
		c.emit(event.DriveAdded, b, false, "joined the pool")
	}
	if b.Away { // that is news of its node
		return
	}
	switch down := !b.up(); {
	case down == b.toldDown:
	case !down:
		c.emit(event.DriveUp, b, false, "is back")
	case b.offline:
		c.emit(event.DriveOffline, b, false, "was taken out of service")
	default:
		c.emit(event.DriveDown, b, true, fmt.Sprintf("is %s: %s", b.State, b.Reason))
	}
	if b.Slow != "" && !b.toldSlow {
		c.emit(event.DriveSlow, b, true, "is slow: "+b.Slow)
	} else if b.Slow == "" && b.toldSlow && b.up() {
		c.emit(event.DriveSlow, b, false, "keeps up with its peers again")
	}
	c.change(b.ID, func(b *bay) { b.toldDown, b.toldSlow = !b.up(), b.Slow != "" })
}

// dismiss forgets a drive that has left the pool.
func (c *Chassis) dismiss(id string) {
	c.mu.Lock()
	b := c.bays[id]
	delete(c.bays, id)
	c.mu.Unlock()
	c.doubtSpares() // it may lie at a spare's path
	b.seat.close()
	c.emit(event.DriveRemoved, b, false, "left the pool")
}

func (c *Chassis) emit(kind event.Kind, b bay, bad bool, what string) {
	subject := &event.Drive{ID: b.ID, Path: b.Path, Slot: b.hardware().Slot}
	if b.report != nil {
		subject.Model, subject.Serial = b.report.Model, b.report.Serial
	}
	state := b.State
	if kind == event.DriveRemoved {
		state = "removed"
	} else if b.offline && !b.up() {
		state = "offline"
	}
	c.config.Emit(event.Event{Kind: kind, Message: "drive " + b.Path + " " + what, State: state, Bad: bad, Drive: subject})
}
