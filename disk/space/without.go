package space

import (
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// WidthWithout returns the most shards that a stripe could have in a class of a grid if
// all of its drives were up, but for those given and those that are leaving.
func (s *Space) WidthWithout(class string, parity int, ids ...pool.DriveID) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := slices.DeleteFunc(s.members(class), func(c candidate) bool { return slices.Contains(ids, c.ID) })
	return s.layoutOf(class, rest, parity).width()
}
