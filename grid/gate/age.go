package gate

import "time"

// A head lends time to others, as to a mount for its caches. If it counts each loan from when it was last
// confirmed, and not from now, then the next head can tell when they all end.

// Age returns how long ago the head was last confirmed by all the nodes that its lease rests on.
func (l *Lease) Age() time.Duration {
	until := time.Duration(l.until.Load())
	return l.clock.Boot() - (until - l.timeouts.Lease)
}

// SincePredecessor returns the least time that has passed since an earlier head was last confirmed.
// It counts only once Lease.PredecessorWait has succeeded.
func (q *Queue) SincePredecessor() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	passed := q.options.Clock.Boot() - q.olderSign
	return passed - passed/driftDivisor
}
