// Package space allocates the data areas of a pool's drives.
//
// The allocator lives in memory. What is committed is recorded elsewhere, in
// region records (see [Mark]) and in the journal's manifest, and is claimed
// from there at each start. So a crash can't leak a reservation or a hold.
//
// An allocation is split into several extents when no run is long enough, so
// that it fails only for want of bytes, never through fragmentation.
package space

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/disk/pool"
)

// Errors of [Space.Allocate].
var (
	ErrFull         = errors.New("the pool is full")
	ErrTooFewDrives = errors.New("too few drives can be written")
	ErrNotLoaded    = errors.New("the free map has not been loaded")
)

// In a grid, a pool that lacks room only because a node is away is not full.
var (
	errTooFewNodes = fmt.Errorf("%w: a node or a site takes no more of a stripe's shards than it has parity", ErrTooFewDrives)
	errRoomIsAway  = fmt.Errorf("%w: the drives that have room are on a node that is away", ErrTooFewDrives)
)

// Drive is what the allocator knows of a member of the pool.
type Drive struct {
	ID         pool.DriveID
	Class      string
	Start, End int64 // the data area
	Writable   bool  // it takes new shards
	Leaving    bool  // it is vacated or draining, so parity others may fail as well
	Domain     pool.Domain
	Node, Site string
	Away       bool // it would take new shards if its node could be reached
	// Confined says that the drive's class lies in one node, which may hold all shards of a stripe. See [pool.Pool.Confined].
	Confined bool
}

// Place is where one shard lies: its extents, in the order of its bytes.
type Place struct {
	Drive   pool.DriveID
	Extents []Extent
}

// Length returns the sum of the extents' lengths.
func (p Place) Length() (n int64) {
	for _, e := range p.Extents {
		n += e.Length
	}
	return n
}

// Equal reports whether both are the same bytes of the same drive.
func (p Place) Equal(other Place) bool {
	return p.Drive == other.Drive && slices.Equal(p.Extents, other.Extents)
}

// Config describes the pool whose space is allocated.
type Config struct {
	// Parity is how many drives may fail while the journal still finds its room.
	Parity int
	// JournalClass is the class of the drives that hold segments and snapshots.
	JournalClass string
	// Grid limits the shards that a stripe has in one failure domain to its parity.
	Grid bool
}

// Space is the allocator of one pool. It is safe for concurrent use.
type Space struct {
	config Config
	// discarding is held while free runs are out of the map for a discard.
	discarding sync.Mutex

	mu     sync.Mutex
	drives []*drive
	byID   map[pool.DriveID]*drive
	loaded bool
	keep   int64
	// loading is nil unless allocation has begun ahead of the claims, and loadErr says why those stopped short.
	loading *loading
	loadErr error
	// keepWidth is what journalWidth returned for the present drives.
	keepWidth float64
	turn      int
	scratch   []candidate
	holds     holds
	sweeps    uint64
	// confined counts, for each class, the allocations that were laid out within one site.
	confined map[string]uint64
}

type drive struct {
	Drive
	free freeMap
	// site and node number the drive's Domain and its Node among the pool's.
	site, node int
	// lent is the free bytes that are out of the map for a discard.
	lent int64
	// journalShare is this drive's part of the room kept for the journal.
	journalShare int64
	// freed has the regions that wait for a discard, with the sweep in which each last changed.
	freed map[int64]uint64
}

func (d *drive) size() int64 { return d.End - d.Start }

// New returns an allocator with no drives.
func New(config Config) *Space {
	return &Space{config: config, byID: make(map[pool.DriveID]*drive), confined: make(map[string]uint64)}
}

// SetParity replaces the Config's. It takes effect with the next SetDrives.
func (s *Space) SetParity(parity int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.config.Parity = parity
}

// SetDrives makes drives the members. One that is new starts empty, and one
// that is no longer named is forgotten with all that it held.
func (s *Space) SetDrives(drives []Drive) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.byID
	s.drives, s.byID = nil, make(map[pool.DriveID]*drive, len(drives))
	for _, given := range drives {
		d := known[given.ID]
		if d == nil {
			d = &drive{Drive: given, free: newFreeMap(given.Start, given.End), freed: make(map[int64]uint64)}
		}
		d.Class, d.Writable, d.Leaving = given.Class, given.Writable, given.Leaving
		d.Away, d.Confined = given.Away, given.Confined
		s.drives, s.byID[d.ID] = append(s.drives, d), d
	}
	if s.config.Grid {
		s.numberDomains()
		s.keepWidth = s.journalWidth()
	}
	s.shareOut()
}

// Claim marks a place as used, before [Space.Loaded]. A drive that has left
// the pool has no space to claim, and is passed over.
func (s *Space) Claim(p Place) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := s.byID[p.Drive]
	if d == nil {
		return nil
	}
	for _, e := range p.Extents {
		if err := d.free.claim(e); err != nil {
			return fmt.Errorf("drive %v: %w", d.ID, err)
		}
	}
	return nil
}

// Usage is the space of one drive's data area, in bytes.
type Usage struct {
	Drive
	Used int64 // committed, reserved, or freed but still held
	Free int64
	Kept int64 // what clients must leave free
}

// Usage reports every member, in the order of SetDrives.
func (s *Space) Usage() []Usage {
	s.lockLoaded()
	defer s.mu.Unlock()
	usage := make([]Usage, len(s.drives))
	for i, d := range s.drives {
		free := d.free.bytes + d.lent
		usage[i] = Usage{Drive: d.Drive, Used: d.size() - free, Free: free, Kept: d.floor(Client)}
	}
	return usage
}
