package pool

import "fmt"

// protection is what a pool gives new stripes, and what it can promise of the old ones. It is replaced whole, under Pool.mu.
type protection struct {
	// parity is that of new stripes. The ring has one copy more.
	parity int
	// covered is the least parity that a stripe may have, unless its placement asks for less.
	covered int
	// crowded names the node that had the whole pool before it became a grid, for as long as a stripe may have any
	// number of its shards there. It is empty otherwise.
	crowded string
}

// Parity is that of new stripes.
func (p *Pool) Parity() int { return p.protection.Load().parity }

// Covered is how many drives may fail. It is less than Parity from a raise of that until [Pool.MarkSpread].
func (p *Pool) Covered() int { return p.protection.Load().covered }

// Crowded names the node that a converted pool can't lose until [Pool.MarkSpread], or is empty.
func (p *Pool) Crowded() string { return p.protection.Load().crowded }

// Spread reports whether the old stripes are known to be as safe as the pool's rules ask.
func (p *Pool) Spread() bool {
	now := p.protection.Load()
	return now.covered == now.parity && now.crowded == ""
}

// Confined reports whether a drive is in the crowded node, and no other node has a drive of its class.
// Such a class takes stripes as it did before the conversion, with any number of shards in that node.
func (p *Pool) Confined(d *Drive) bool {
	if crowded := p.Crowded(); crowded == "" || d.node != crowded {
		return false
	}
	for _, other := range p.Drives() {
		if other.node != d.node && other.class == d.class && !other.Vacated() && !other.Draining() {
			return false
		}
	}
	return true
}

// SetParity changes the parity of new stripes and of the ring. A lower one counts for the whole pool at once.
// A pool of format 1 has no place for a raise that is under way, and forgets it when it is closed.
func (p *Pool) SetParity(parity int) error {
	switch {
	case parity < 0 || parity > MaxParity:
		return fmt.Errorf("parity is %d, and must be from 0 to %d", parity, MaxParity)
	case parity == 0 && p.InGrid():
		return errGridWithoutParity
	}
	return p.changeWhile(p.growable, func() error {
		if up, _ := p.census(); up <= parity {
			return fmt.Errorf("%w: %d are up, and parity %d needs %d", ErrTooFewDrives, up, parity, parity+1)
		}
		// Counted first, so that no record names a stripe with less parity before the labels allow it.
		p.changes.Add(1)
		p.protection.Store(&protection{parity: parity, covered: min(parity, p.Covered()), crowded: p.Crowded()})
		p.announce()
		return nil
	})
}

// MarkSpread records that every stripe has the parity that new ones get, and lies as a new one would. It changes
// nothing and reports false if the pool has changed since the caller took since from [Pool.Changed], before it looked.
func (p *Pool) MarkSpread(since <-chan struct{}) (marked bool, err error) {
	p.labels.Lock()
	defer p.labels.Unlock()
	if err := p.Writable(); err != nil {
		return false, err
	}
	p.mu.Lock()
	next := protection{parity: p.Parity(), covered: p.Parity()}
	for _, d := range p.Drives() {
		if !d.Vacated() && p.Confined(d) {
			next.crowded = d.node
		}
	}
	marked = p.changed == since
	news := marked && next != *p.protection.Load()
	if news {
		p.protection.Store(&next)
		p.announce()
	}
	p.mu.Unlock()
	if news {
		err = p.commit()
	}
	return marked, err
}
