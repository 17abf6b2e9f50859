// Package pool makes one set out of labelled drives, and is the only way to
// their contents.
//
// Every drive carries two labels that list all members and hold the manifest.
// Each change is a new epoch, written to one end of every live drive and then,
// as the next epoch, to the other. No epoch is written before more than parity
// drives have the one before. A finished change therefore outranks all that
// crashes can have left on a drive that was absent, and the highest epoch found
// is always the truth.
//
// A pool takes writes while at most parity members are down and more than
// parity are up. Two such sets of drives always share one, so a pool can't
// split into halves that both go on, unless an admin adds drives to each.
//
// A grid's pool has its drives on several nodes, and its truth in a [Root], to which
// each epoch is committed before any label gets it. It counts what is lost by [Domain].
package pool

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Limits of a pool.
const (
	MaxDrives = 1024
	// maxDrivesOfFormat1 is the most that a program which knows only that format reads.
	maxDrivesOfFormat1 = 256
	MaxParity          = 8
	// MaxDataShards is the most shards of a stripe that hold data.
	MaxDataShards = 16
	// MaxManifest is the most bytes that SetManifest takes.
	MaxManifest = 640 << 10
)

// StandardClass is the class of a drive for which none is given.
const StandardClass = "standard"

// The failures that callers tell apart, with errors.Is.
var (
	ErrReadOnly     = errors.New("the pool is read-only")
	ErrUnformatted  = errors.New("no drive has a pool's label")
	ErrNewerFormat  = errors.New("the pool has a newer format than this program reads")
	ErrTooFewDrives = errors.New("too few drives")
	ErrNotEmpty     = errors.New("the drive is not empty")
	ErrNoSuchDrive  = errors.New("no such drive in the pool")
	ErrInGrid       = errors.New("the drives belong to a grid, and only its head may write to them")
	// ErrDeposed is the cause of an ErrReadOnly that lasts until the pool is closed.
	ErrDeposed = errors.New("this node can no longer act as the grid's head")
	// ErrAwaitingNodes is the cause of the ErrReadOnly of a grid that has never had enough drives.
	ErrAwaitingNodes = errors.New("the grid is waiting for more nodes to join")
)

// errAddDrive marks the one cause of ErrReadOnly that doesn't stop Add, which is its cure.
var errAddDrive = errors.New("add or replace a drive")

// Health is the state of the pool's membership.
type Health string

// The states of a pool.
const (
	OK       Health = "ok"
	Degraded Health = "degraded" // a member is down or stale, old stripes are less safe than new ones, or a grid could not do without one of its nodes
	ReadOnly Health = "read-only"
)

// Pool is an open pool. It is safe for concurrent use.
type Pool struct {
	queue    device.Queue
	log      *slog.Logger
	now      func() time.Time
	id       UUID
	grid     UUID // zero outside a grid
	root     Root // nil unless this is a grid's head
	ringSize int64
	journal  string // the class
	frozen   bool   // opened without leave to write
	refused  []Refusal
	watcher  *watcher // nil in a pool that is being formatted

	protection atomic.Pointer[protection]

	drives    atomic.Pointer[[]*Drive] // by ID; replaced, never changed
	version   atomic.Uint32
	epoch     atomic.Uint64
	changes   atomic.Uint64 // counts drives going down, joining and returning
	recorded  atomic.Uint64 // how many of those the labels know of
	unwritten atomic.Pointer[error]

	// labels is held for the whole of a change, and taken before mu.
	labels   sync.Mutex
	nextID   DriveID
	manifest []byte
	// unsettled says that the newest epoch may be on too few drives for every
	// later start to see it. It is then written again before the next.
	unsettled bool
	// halfway says that Open has written the first epoch of a change, and that SetRing may finish it.
	halfway bool
	// converting is the mark that [Pool.BeginConversion] sets.
	converting bool

	mu      sync.Mutex
	changed chan struct{}
	closed  bool
	deposed error
}

// ID identifies the pool.
func (p *Pool) ID() UUID { return p.id }

// Version is the pool's on-disk format.
func (p *Pool) Version() int { return int(p.version.Load()) }

// Grid identifies the grid that the pool belongs to. It is zero outside one.
func (p *Pool) Grid() UUID { return p.grid }

// InGrid reports whether the pool is a grid's. Every write to its drives is then durable when it ends.
func (p *Pool) InGrid() bool { return p.grid != UUID{} }

// Epoch numbers the newest labels. It only rises, across restarts too.
func (p *Pool) Epoch() uint64 { return p.epoch.Load() }

// IO names the way in which requests reach the drives.
func (p *Pool) IO() string { return p.queue.Name() }

// Ring is the part of every drive that is set aside for the journal.
func (p *Pool) Ring() Area { return Area{labelArea, labelArea + p.ringSize} }

// JournalClass is the class of the drives on which the journal belongs.
func (p *Pool) JournalClass() string { return p.journal }

// Refused lists the paths that Open was given and did not use.
func (p *Pool) Refused() []Refusal { return p.refused }

// Drives returns all members in order of ID, those that are down included. The
// slice is shared and must not be changed.
func (p *Pool) Drives() []*Drive { return *p.drives.Load() }

// Drive returns a member, or nil if it has left the pool.
func (p *Pool) Drive(id DriveID) *Drive {
	drives := p.Drives()
	if i, found := slices.BinarySearchFunc(drives, id, func(d *Drive, id DriveID) int { return int(d.id) - int(id) }); found {
		return drives[i]
	}
	return nil
}

// Changed returns a channel that is closed at the next change of a member's
// state or of the membership. Call it before looking at the drives.
func (p *Pool) Changed() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changed
}

// Writable returns nil, or an ErrReadOnly that says why not.
func (p *Pool) Writable() error {
	if err := p.unwritten.Load(); err != nil {
		return *err
	}
	return nil
}

// growable is Writable for the adding of a drive.
func (p *Pool) growable() error {
	if err := p.Writable(); !errors.Is(err, errAddDrive) {
		return err
	}
	return nil
}

// Health sums up the members' states.
func (p *Pool) Health() Health {
	switch {
	case p.Writable() != nil:
		return ReadOnly
	case !p.Spread(), slices.ContainsFunc(p.Drives(), func(d *Drive) bool { return !d.Up() || d.Stale() }):
		return Degraded
	case p.InGrid() && !p.Margin().WritesWithoutDomain:
		return Degraded
	}
	return OK
}

// Close releases the drives. The queue stays its owner's.
func (p *Pool) Close() error {
	defer p.watcher.close() // last, since whoever holds the labels may be waiting for a drive that hangs
	p.labels.Lock()
	defer p.labels.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	var errs []error
	for _, d := range p.Drives() {
		if dev := d.Device(); dev != nil {
			d.update(func(s *status) {
				s.device, s.reason = nil, "the pool is closed"
				if p.InGrid() {
					s.flags |= flagAway
				}
			})
			errs = append(errs, closeDevice(dev))
		}
	}
	p.announce()
	return errors.Join(errs...)
}

// announce judges the members again and wakes those who wait for a change. The caller holds mu.
func (p *Pool) announce() {
	var why *error
	if err := p.whyReadOnly(); err != nil {
		why = new(fmt.Errorf("%w: %w", ErrReadOnly, err))
	}
	p.unwritten.Store(why)
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *Pool) whyReadOnly() error {
	up, lost := p.census()
	switch {
	case p.closed:
		return errors.New("it is closed")
	case p.deposed != nil:
		return p.deposed
	case p.beyondParity(lost):
		return p.tooManyLost(lost)
	case p.frozen:
		return errors.New("it was opened for reading")
	case p.root != nil:
		return p.whyTooNarrow(lost)
	case up <= p.Parity() && !p.InGrid(): // a grid's first node is being formatted
		return fmt.Errorf("%w: %d up, and parity %d needs %d; %w", ErrTooFewDrives, up, p.Parity(), p.Parity()+1, errAddDrive)
	}
	return nil
}

// census counts the members that are up, and lists those that are down with data on them.
func (p *Pool) census() (up int, lost []*Drive) {
	for _, d := range p.Drives() {
		if d.Up() {
			up++
		} else if !d.Vacated() {
			lost = append(lost, d)
		}
	}
	return up, lost
}

func (p *Pool) tooManyLost(lost []*Drive) error {
	names := make([]string, len(lost))
	for i, d := range lost {
		names[i] = fmt.Sprintf("%s (%s)", d, d.Reason())
	}
	if p.InGrid() && p.Crowded() == "" {
		return fmt.Errorf("%w: parity covers one node or %d drives, and these are down: %s", ErrTooFewDrives, p.Covered(), strings.Join(names, "; "))
	}
	return fmt.Errorf("%w: parity covers %d, and %d are down: %s", ErrTooFewDrives, p.Covered(), len(lost), strings.Join(names, "; "))
}
