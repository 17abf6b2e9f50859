package engine

import (
	"cmp"
	"slices"

	"github.com/basaltstore/basalt/appliance/chunks"
	"github.com/basaltstore/basalt/disk/pool"
)

// Status is the storage at one moment. Sizes are in bytes.
type Status struct {
	Health pool.Health
	// Refusal says why writes are refused, unless it is that the pool is full.
	Refusal error
	// Used and Free are raw: Used over all members, and Free over those that take new shards.
	Used, Free int64
	// Usable is how much of large objects still fits, after parity.
	Usable int64
	Drives []DriveStatus
}

// DriveStatus is a member with the use of its data area.
type DriveStatus struct {
	*pool.Drive
	Used, Free int64
	// HoldsJournal is true if the drive has a part of the journal.
	HoldsJournal bool
}

// Status reports health and space. It reads no drive.
func (e *Engine) Status() Status {
	s := Status{
		Health:  e.Pool.Health(),
		Refusal: cmp.Or(e.Journal.Writable(), e.Store.Stats().Refusal),
		Usable:  e.Chunks.Usable(chunks.Placement{}),
	}
	if s.Refusal != nil {
		s.Health = pool.ReadOnly
	}
	for _, u := range e.Stripes.Space().Usage() {
		if d := e.Pool.Drive(u.ID); d != nil {
			s.Drives = append(s.Drives, DriveStatus{d, u.Used, u.Free, e.Journal.Uses(u.ID)})
		}
		if s.Used += u.Used; u.Writable {
			s.Free += u.Free
		}
	}
	slices.SortFunc(s.Drives, func(a, b DriveStatus) int { return cmp.Compare(a.ID(), b.ID()) })
	return s
}
