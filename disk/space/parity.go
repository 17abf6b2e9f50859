package space

import (
	"cmp"
	"math"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// Forecast returns what a class would hold if its shards took so many more bytes, and what it could hold for
// clients if the pool had this parity. Both are in bytes of large chunks, before parity.
func (s *Space) Forecast(class string, parity int, growth int64) (held, capacity int64) {
	s.lockLoaded()
	defer s.mu.Unlock()
	defer s.useParity(s.config.Parity)
	s.useParity(parity) // the room that is kept for the journal depends on it
	drives, used := s.members(class), growth
	for i, c := range drives {
		drives[i].room = max(0, c.size()-c.floor(Client))
		used += c.size() - c.free.bytes - c.lent
	}
	slices.SortFunc(drives, func(a, b candidate) int { return cmp.Compare(b.room, a.room) })
	width := len(drives)
	if s.config.Grid {
		width = min(s.layoutOf(class, drives, parity).width(), parity+pool.MaxDataShards)
	}
	return used / int64(max(1, width)) * int64(max(1, width-parity)), s.usable(class, drives, parity, math.MaxInt64)
}

// useParity shares the journal's room out for a parity. The caller holds s.mu.
func (s *Space) useParity(parity int) {
	s.config.Parity = parity
	if s.config.Grid {
		s.keepWidth = s.journalWidth()
	}
	s.shareOut()
}

// Repaid reports whether what fresh has taken from the room for repairs comes back when old is freed.
func (s *Space) Repaid(fresh, old []Place) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	beyondClients := func(places []Place) (bytes int64) {
		for _, p := range places {
			if d := s.byID[p.Drive]; d != nil && d.free.bytes+d.lent < d.floor(Client) {
				bytes += p.Length()
			}
		}
		return bytes
	}
	return beyondClients(fresh) <= beyondClients(old)
}
