package files

import "slices"

// maxStaleSizes bounds what is remembered of one file for one kernel.
const maxStaleSizes = 16

// sizeSet is the sizes that a kernel may take for a file's. When they become too
// many, it stands for every size from the least of them on.
type sizeSet struct {
	sizes      []int64
	least      int64
	overflowed bool
}

func (set *sizeSet) add(size int64) {
	set.least = min(set.least, size)
	switch {
	case set.has(size):
	case len(set.sizes) == maxStaleSizes:
		set.sizes, set.overflowed = nil, true
	default:
		set.sizes = append(set.sizes, size)
	}
}

func (set *sizeSet) has(size int64) bool {
	return set.overflowed && size >= set.least || slices.Contains(set.sizes, size)
}

// resized notes a change of size for the kernels that know the file and didn't see it
// happen. aware is the session whose kernel did, or nil. The caller holds n.mu.
func (s *Service) resized(n *node, aware *Session, from, to int64) {
	if from == to {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		set := n.staleSizes[session.id]
		if set == nil {
			if session == aware || session.lookups[n.id] == 0 {
				continue
			}
			if n.staleSizes == nil {
				n.staleSizes = map[uint64]*sizeSet{}
			}
			set = &sizeSet{least: from}
			n.staleSizes[session.id] = set
		}
		set.add(from)
		set.add(to)
	}
}

// appends reports whether a write through a descriptor with O_APPEND must be moved from its
// offset to the end of the file. The caller holds n.mu.
//
// The kernel gives an append the offset at which it believes the file to end, and another mount
// may have proved it wrong. But it sends the same flags for a write with RWF_NOAPPEND, which must
// stay where it is. So a write moves only if its offset is a size that this kernel may believe in.
func (s *Session) appends(n *node, offset, length, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	set := n.staleSizes[s.id]
	switch {
	case set == nil:
		return false
	case offset == size: // the kernel has caught up
		delete(n.staleSizes, s.id)
		return false
	}
	moves := set.has(offset)
	if moves || offset+length > set.least {
		set.add(offset + length) // the kernel takes the end of a write for the size, if that is more than it knew
	}
	return moves
}
