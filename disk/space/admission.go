package space

import "math"

// Priority says how far an allocation may reach into the room that is kept back.
type Priority uint8

// The priorities, lowest first.
const (
	// Client leaves the room for repairs and for the journal.
	Client Priority = iota
	// Repair leaves the room for the journal.
	Repair
	// Journal may take the last block, so that a full pool can still record deletes.
	Journal
)

// Each drive keeps a 256th of itself for repairs, but enough for the longest
// shard, unless that is a large part of the drive.
const (
	repairDivisor      = 256
	repairMinimum      = 5 << 20
	repairSmallDivisor = 16
)

// floor returns the free bytes that an allocation must leave on d.
func (d *drive) floor(p Priority) int64 {
	switch p {
	case Client:
		return d.journalShare + max(d.size()/repairDivisor, min(repairMinimum, d.size()/repairSmallDivisor))
	case Repair:
		return d.journalShare
	}
	return 0
}

// Keep sets the bytes, before parity, that the journal may yet have to write
// before it can free any: its coming segments and one more snapshot.
func (s *Space) Keep(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keep = bytes
	s.shareOut()
}

// shareOut spreads the journal's room so that it suffices at the width that
// is left when as many drives as may fail have done so.
func (s *Space) shareOut() {
	members := 0
	for _, d := range s.drives {
		if d.Class == s.config.JournalClass && !d.Leaving {
			members++
		}
	}
	share := s.keep / int64(max(1, members-2*s.config.Parity))
	if s.config.Grid {
		share = int64(float64(s.keep) / max(1, s.keepWidth))
	}
	for _, d := range s.drives {
		if d.Class == s.config.JournalClass {
			d.journalShare = share
		}
	}
}

// Admit returns ErrFull unless the metadata may grow by so many bytes. What
// only deletes needs no admission.
func (s *Space) Admit(bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	class, parity := s.config.JournalClass, s.config.Parity
	if s.config.Grid {
		return s.whileLoading(func() error { return s.admitInGrid(bytes) })
	}
	if len(s.candidates(class, Client, nil)) <= parity {
		return ErrTooFewDrives
	}
	// The second test matters when small drives have less left than their share.
	if usable(s.scratch, parity) <= bytes || usable(s.candidates(class, Journal, nil), parity) < s.keep+bytes {
		return ErrFull
	}
	return nil
}

func (s *Space) admitInGrid(bytes int64) error {
	class, parity := s.config.JournalClass, s.config.Parity
	fits := func(withAway bool) bool {
		return s.usable(class, s.gather(class, Client, nil, withAway), parity, bytes+1) > bytes &&
			s.usable(class, s.gather(class, Journal, nil, withAway), parity, s.keep+bytes) >= s.keep+bytes
	}
	switch {
	case fits(false):
		return nil
	case s.layoutOf(class, s.gather(class, Client, nil, false), parity).width() <= parity:
		return errTooFewNodes
	case fits(true):
		return errRoomIsAway
	}
	return ErrFull
}

// Usable returns the bytes of large chunks that clients can still store in a class with this parity.
func (s *Space) Usable(class string, parity int) int64 {
	s.lockLoaded()
	defer s.mu.Unlock()
	return s.usable(class, s.candidates(class, Client, nil), parity, math.MaxInt64)
}

// HasRoom reports whether Usable exceeds so many bytes, and in a grid is much quicker.
func (s *Space) HasRoom(class string, parity int, bytes int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	enough := min(bytes, math.MaxInt64-1) + 1
	return s.whileLoading(func() error {
		if s.usable(class, s.candidates(class, Client, nil), parity, enough) > bytes {
			return nil
		}
		return ErrFull
	}) == nil
}

// usable returns what stripes can hold on some drives of a class, or in a grid any figure from
// enough up to that. Outside a grid the drives must be sorted, and inside one their room is used up.
func (s *Space) usable(class string, drives []candidate, parity int, enough int64) int64 {
	if s.config.Grid {
		return s.layoutOf(class, drives, parity).usable(enough)
	}
	return usable(drives, parity)
}

// usable counts stripes that are as wide as the drives that still have room.
// The roomiest drives take part in all of them, and so stand for the parity.
func usable(sorted []candidate, parity int) (bytes int64) {
	for _, c := range sorted[min(parity, len(sorted)):] {
		bytes += c.room
	}
	return bytes
}
