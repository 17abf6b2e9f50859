package pool

import (
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/device"
)

// A single machine's pool becomes a grid's in three steps. Its labels are marked, after which only another
// attempt may write to it. A root is made from the last of them and stored. The first head then writes
// that root's successor to the labels, which removes the mark.

// ErrConverting reports a pool whose labels have been marked, and that no head has opened yet.
var ErrConverting = errors.New("the pool is being turned into a grid's")

var errGridWithoutParity = errors.New("a grid needs a parity of at least 1, or it could not lose a node")

// CheckConversion returns why the pool can't become a grid's with its drives at this location, or nil.
func (p *Pool) CheckConversion(at Location) error {
	if p.Covered() == 0 {
		return errGridWithoutParity
	}
	// A drive that is absent would keep a label without the mark.
	if _, lost := p.census(); len(lost) > 0 {
		return fmt.Errorf("%w: %s is down (%s); reconnect, replace or remove it first", ErrTooFewDrives, lost[0], lost[0].Reason())
	}
	return at.check()
}

// BeginConversion raises the pool to the newest format and marks its labels. It may be repeated.
func (p *Pool) BeginConversion() error {
	return p.change(func() error {
		p.version.Store(FormatVersion)
		p.converting = true
		return nil
	})
}

// FirstRoot returns the root for a pool that has been closed after [Pool.BeginConversion], which the caller must store.
func (p *Pool) FirstRoot(grid UUID, at Location) (root []byte, epoch uint64, err error) {
	p.labels.Lock()
	defer p.labels.Unlock()
	l, changes := p.describe()
	switch {
	case grid == UUID{}:
		return nil, 0, errors.New("the grid has no id")
	case !p.closed || !p.converting || p.unsettled || p.recorded.Load() != changes:
		return nil, 0, errors.New("the pool's labels were not all written before it was closed")
	}
	l.Epoch, l.grid, l.converting, l.crowded = p.Epoch(), grid, false, at.Node
	for i := range l.members {
		m := &l.members[i]
		m.node, m.site, m.path = at.Node, at.Site, device.OnNode(at.Node, m.path)
		if m.Flags &^= flagUnlisted; m.Flags&(flagStale|flagVacated) == 0 {
			m.Reached = l.Epoch
		}
	}
	return l.encodeRoot(), l.Epoch, nil
}
