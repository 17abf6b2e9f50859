package engine

import (
	"cmp"
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// Status is the storage at one moment. Sizes are in bytes.
type Status struct {
	Health pool.Health
	// Refusal says why writes are refused, unless it is that the pool is full.
	Refusal error
	// Margin is what the pool could lose now.
	Margin pool.Margin
	// Unsafe counts the shards of the data that is less safe than new data would be, or that lies in one node.
	Unsafe int64
	// Used, Free and Reserved are raw: Used over all members, and the others over those that take new shards.
	// Reserved is kept back for the journal and for repairs, and Free is what is left for clients.
	Used, Free, Reserved int64
	// Usable is how much of large objects still fits, after parity.
	Usable int64
	// FullRatio is that of the standard class or the journal's, whichever is fuller. Most writes need both.
	FullRatio float64
	// Full says that one of those two has no room left to speak of.
	Full    bool
	Classes []ClassStatus
	Drives  []DriveStatus
}

// fullBytes is the room under which a class counts as full. Writes fail before the last byte is taken.
const fullBytes = 1 << 20

// ClassStatus is the use of a class of drives.
type ClassStatus space.ClassUsage

// FullRatio goes from 0 for an empty class to 1 for one that takes no more, whatever has taken its room.
func (c ClassStatus) FullRatio() float64 { return 1 - float64(c.Usable)/float64(max(1, c.Capacity)) }

// DriveStatus is a member with the use of its data area.
type DriveStatus struct {
	*pool.Drive
	Used, Free int64
	// HoldsJournal is true if the drive has a part of the journal.
	HoldsJournal bool
}

// ringIsConfined reports whether the ring is in one of several sites, as it is for a while after the others have been away.
func (e *Engine) ringIsConfined() bool {
	drives := slices.DeleteFunc(slices.Clone(e.Pool.Drives()), (*pool.Drive).Vacated)
	return slices.ContainsFunc(drives, func(d *pool.Drive) bool { return d.Domain() != drives[0].Domain() }) && !e.Journal.RingSpansSites()
}

// Status reports health and space. It reads no drive.
func (e *Engine) Status() Status {
	s := Status{
		Health:  e.Pool.Health(),
		Margin:  e.Pool.Margin(),
		Refusal: cmp.Or(e.Journal.Writable(), e.Store.Stats().Refusal),
		Usable:  e.Chunks.Usable(chunks.Placement{}),
	}
	exposure := e.Repair.Exposure()
	exposure.Domain = exposure.Domain || s.Margin.Domain && e.ringIsConfined()
	if s.Unsafe = exposure.Bytes; exposure.Domain {
		s.Margin.Domain, s.Margin.WritesWithoutDomain = false, false
	}
	if s.Unsafe > 0 || exposure.Domain {
		s.Health = pool.Degraded
	}
	if s.Refusal != nil {
		s.Health = pool.ReadOnly
	}
	for _, u := range e.Stripes.Space().Usage() {
		if d := e.Pool.Drive(u.ID); d != nil {
			s.Drives = append(s.Drives, DriveStatus{d, u.Used, u.Free, e.Journal.Uses(u.ID)})
		}
		if s.Used += u.Used; u.Writable {
			kept := min(u.Free, u.Kept)
			s.Free, s.Reserved = s.Free+u.Free-kept, s.Reserved+kept
		}
	}
	for _, usage := range e.Stripes.Space().Classes(e.Journal.EmptyClaim()) {
		class, journal := ClassStatus(usage), usage.Class == e.Pool.JournalClass()
		if journal && errors.Is(e.Stripes.Space().Admit(0), space.ErrFull) {
			class.Usable, s.Usable = 0, 0
		}
		if s.Classes = append(s.Classes, class); journal || class.Class == pool.StandardClass {
			s.FullRatio, s.Full = max(s.FullRatio, class.FullRatio()), s.Full || class.Usable < fullBytes
		}
	}
	slices.SortFunc(s.Drives, func(a, b DriveStatus) int { return cmp.Compare(a.ID(), b.ID()) })
	return s
}
