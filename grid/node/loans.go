package node

import "time"

// LeaseAge returns how long ago this head was last confirmed as such.
func (t *Takeover) LeaseAge() time.Duration { return t.queue.Lease().Age() }

// SincePredecessor returns the least time since an earlier head was last confirmed. The core must be open.
func (t *Takeover) SincePredecessor() time.Duration { return t.queue.SincePredecessor() }
