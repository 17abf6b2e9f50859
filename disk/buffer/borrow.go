package buffer

// coldLoans is for how many loans a size must go unwanted before a borrower
// may have its idle buffers. Taking them sooner would have the two map and
// unmap the same memory in turn.
const coldLoans = 256

// SetBorrower names the one user of Borrow, before the pool is used. giveBack
// releases a borrowed buffer and reports whether there was one. It is called
// whenever Get would wait, and must itself not wait for a buffer.
func (p *Pool) SetBorrower(giveBack func() bool) { p.giveBack = giveBack }

// Borrow returns a buffer of n bytes that nobody else has a use for at present, or nil.
func (p *Pool) Borrow(n int) *Buffer {
	size := Cost(n)
	p.mu.Lock()
	wanted := p.inUse + int64(size)
	for _, c := range p.classes {
		if len(c.idle) > 0 && p.clock-c.lastUsed < coldLoans && len(c.idle[0].memory) != size {
			wanted += int64(len(c.idle) * len(c.idle[0].memory))
		}
	}
	if p.closed || len(p.waiters) > 0 || wanted > p.budget {
		p.mu.Unlock()
		return nil
	}
	b := p.lend(size)
	b.borrowed, p.borrowed = true, p.borrowed+int64(size)
	p.mu.Unlock()
	b, _ = p.prepare(b, n) // the kernel's refusal is one more way to have no room
	return b
}

// recall takes borrowed memory back until w is served or there is no more.
func (p *Pool) recall(w *waiter) {
	for more := p.giveBack != nil; more && len(w.grant) == 0; {
		more = p.giveBack()
	}
}
