package pool

import (
	"crypto/rand"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// UUID identifies a pool or a drive everywhere.
type UUID [16]byte

func newUUID() (id UUID) {
	rand.Read(id[:])
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return id
}

func (u UUID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

// DriveID is the short name that records use for a drive. It starts at 1 and
// is never used twice in a pool, so with the pool's UUID it is unique anywhere.
type DriveID uint32

// Area is a run of a drive's bytes, from Start up to End.
type Area struct{ Start, End int64 }

// Size is the area's length in bytes.
func (a Area) Size() int64 { return a.End - a.Start }

// State is a member's condition in a word.
type State string

// The states of a member. Of those that apply, the last listed is reported.
const (
	Online   State = "online"
	Stale    State = "stale"    // up, but it has been away and its shards are yet to be verified
	Draining State = "draining" // up, and takes no new shards
	Missing  State = "missing"  // not found when the pool was opened
	Faulted  State = "faulted"  // failed since
	Away     State = "away"     // its node can't be reached, which says nothing against the drive
	Vacated  State = "vacated"  // down, and its data has been rebuilt elsewhere
)

// flags are what labels record about a member's condition.
type flags uint8

const (
	flagStale flags = 1 << iota
	flagDraining
	flagVacated
	flagUnlisted // added while running, and not yet among the paths given to Open
	flagAway     // down because its node is
	// flagRolledBack says that the drive was found older than it had been, and that the ring has not been set anew since.
	flagRolledBack
)

// Drive is a member of a pool. The same Drive stands for it while it goes down and returns.
type Drive struct {
	id     DriveID
	uuid   UUID
	class  string
	node   string
	site   string
	domain Domain
	size   int64
	data   Area
	status atomic.Pointer[status]
	errors atomic.Int64
	late   atomic.Bool // it is keeping a request far longer than its peers would
	// lastFault is what Pool.changes became when the drive last went down.
	lastFault atomic.Uint64

	// These are guarded by Pool.labels.
	olderEnd int    // the label to write next
	reached  uint64 // see memberTrailer
}

// status is what changes about a drive. It is replaced whole, under Pool.mu.
type status struct {
	device    device.Device // nil while down
	path      string
	flags     flags
	faulted   bool
	mayReturn bool // see Drive.MayReturn
	reason    string
	since     time.Time
	slow      *Slowness // nil unless the drive is slow, or was when it went down
}

// Slowness describes a drive that answers far later than its peers.
type Slowness struct {
	// Latency is how long the drive takes over a request, and Peers how long the other drives of its class take.
	Latency, Peers time.Duration
	// Since is when the drive was found to be slow.
	Since time.Time
}

func (d *Drive) update(change func(*status)) {
	next := *d.status.Load()
	change(&next)
	d.status.Store(&next)
}

func (d *Drive) has(f flags) bool { return d.status.Load().flags&f != 0 }

// ID is the drive's name in records.
func (d *Drive) ID() DriveID { return d.id }

// UUID is the drive's name for admins.
func (d *Drive) UUID() UUID { return d.uuid }

// Class names the group of drives that this one belongs to.
func (d *Drive) Class() string { return d.class }

// Node names the machine that has the drive. It is empty outside a grid.
func (d *Drive) Node() string { return d.node }

// Site names the place of the drive's node, if it has been given one.
func (d *Drive) Site() string { return d.site }

// Domain is the failure domain that the drive is in. It is empty outside a grid, and for a nil Drive.
func (d *Drive) Domain() Domain {
	if d == nil {
		return ""
	}
	return d.domain
}

// Away reports whether the drive is down only because its node can't be reached, or serves
// another head. It still has all that it was given. A nil Drive isn't away.
func (d *Drive) Away() bool { return d != nil && d.has(flagAway) }

// RolledBack reports whether the drive has come back older than it was, so that its copy of the ring proves nothing.
func (d *Drive) RolledBack() bool { return d.has(flagRolledBack) }

// Size is the drive's length in bytes when it was labelled.
func (d *Drive) Size() int64 { return d.size }

// Data is the area for shards. It starts on a MiB and is whole blocks long.
func (d *Drive) Data() Area { return d.data }

// Path is where the drive is, or where it was last seen.
func (d *Drive) Path() string { return d.status.Load().path }

// Device is for the requests given to [Pool.Do]. It is nil if the drive is down
// or d is nil, and such a request fails with device.ErrGone.
func (d *Drive) Device() device.Device {
	if d == nil {
		return nil
	}
	return d.status.Load().device
}

// Up reports whether the drive takes requests. A nil Drive doesn't.
func (d *Drive) Up() bool { return d.Device() != nil }

// Accepts reports whether new shards may be put on the drive. On a nil Drive they may not.
func (d *Drive) Accepts() bool { return d.Up() && !d.Draining() }

// Stale reports whether the drive may have missed writes. See [Pool.MarkVerified].
func (d *Drive) Stale() bool { return d.has(flagStale) }

// Draining reports whether the drive is to be emptied. See [Pool.SetDraining].
func (d *Drive) Draining() bool { return d.has(flagDraining) }

// Vacated reports whether the drive is down and holds nothing that is needed. See [Pool.Vacate].
func (d *Drive) Vacated() bool { return d.has(flagVacated) }

// State returns the drive's condition.
func (d *Drive) State() State {
	switch s := d.status.Load(); {
	case s.flags&flagVacated != 0:
		return Vacated
	case s.flags&flagAway != 0:
		return Away
	case s.device == nil && s.faulted:
		return Faulted
	case s.device == nil:
		return Missing
	case s.flags&flagDraining != 0:
		return Draining
	case s.flags&flagStale != 0:
		return Stale
	}
	return Online
}

// Slow returns nil unless the drive is up and far slower than its peers. Such a
// drive keeps its state and its data, but is used only where no other can stand in.
func (d *Drive) Slow() *Slowness {
	if d == nil {
		return nil
	}
	if s := d.status.Load(); s.device != nil {
		return s.slow
	}
	return nil
}

// Prompt reports whether the drive is up, and neither slow nor late with a request. Reads go round any other if they can.
func (d *Drive) Prompt() bool {
	if d == nil {
		return false
	}
	s := d.status.Load()
	return s.device != nil && s.slow == nil && !d.late.Load()
}

// Reason says why the drive is down.
func (d *Drive) Reason() string { return d.status.Load().reason }

// DownSince is when this process found the drive down, or zero while it is up.
func (d *Drive) DownSince() time.Time { return d.status.Load().since }

// CountDamage notes that the drive returned bytes that failed their checksum.
func (d *Drive) CountDamage() { d.errors.Add(1) }

// Errors counts failed requests and damage since the pool was opened.
func (d *Drive) Errors() int64 { return d.errors.Load() }

// Stats counts requests since the drive came up. They are zero while it is down.
func (d *Drive) Stats() device.Stats {
	if dev := d.Device(); dev != nil {
		return dev.Stats()
	}
	return device.Stats{}
}

func (d *Drive) String() string { return fmt.Sprintf("drive %.8s at %s", d.uuid, d.Path()) }

// Set is a set of drives to flush; the zero value is empty. It may hold a few
// more than were added, since IDs that differ by setBits share a bit.
type Set [setBits / 64]uint64

const setBits = 256

// Add puts a drive into the set.
func (s *Set) Add(id DriveID) { s[id%setBits/64] |= 1 << (id % 64) }

// Has reports whether the drive is in the set.
func (s Set) Has(id DriveID) bool { return s[id%setBits/64]&(1<<(id%64)) != 0 }

// Empty reports whether nothing was added.
func (s Set) Empty() bool { return s == Set{} }
