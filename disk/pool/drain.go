package pool

import "fmt"

// flagRetained says that a draining drive stays a member when it is empty, because its whole node is being drained.
const flagRetained flags = 1 << 6

// Retained reports whether the drive is draining with its node, and so stays a member when it is empty.
func (d *Drive) Retained() bool { return d.has(flagRetained) && d.Draining() }

// DrivesOf returns the members that lie in a node.
func (p *Pool) DrivesOf(node string) (drives []*Drive) {
	for _, d := range p.Drives() {
		if d.node == node {
			drives = append(drives, d)
		}
	}
	return drives
}

// DrainNode marks all of a node's drives as draining and retained, in one change. One that was draining already
// still leaves when it is empty.
func (p *Pool) DrainNode(node string) error {
	return p.change(func() error {
		if p.shardsOn(func(d *Drive) bool { return d.node != node && d.Accepts() && d.class == p.journal }) <= p.Parity() {
			return fmt.Errorf("%w: without %s the class %q can't hold %d shards with at most %d on a node", ErrTooFewDrives, node, p.journal, p.Parity()+1, p.Parity())
		}
		for _, d := range p.DrivesOf(node) {
			if !d.Draining() {
				d.update(func(s *status) { s.flags |= flagDraining | flagRetained })
			}
		}
		return nil
	})
}

// UndrainNode takes back DrainNode.
func (p *Pool) UndrainNode(node string) error {
	return p.change(func() error {
		for _, d := range p.DrivesOf(node) {
			if d.Retained() {
				d.update(func(s *status) { s.flags &^= flagDraining | flagRetained })
			}
		}
		return nil
	})
}
