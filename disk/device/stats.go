package device

import "sync/atomic"

// Stats counts what a drive has done. Failed requests count only as Errors.
type Stats struct {
	Reads, Writes, Flushes, Discards        uint64
	ReadBytes, WrittenBytes, DiscardedBytes uint64
	Errors                                  uint64
}

// Plus returns the sum of both.
func (s Stats) Plus(other Stats) Stats {
	return Stats{
		Reads: s.Reads + other.Reads, Writes: s.Writes + other.Writes, Flushes: s.Flushes + other.Flushes, Discards: s.Discards + other.Discards,
		ReadBytes: s.ReadBytes + other.ReadBytes, WrittenBytes: s.WrittenBytes + other.WrittenBytes,
		DiscardedBytes: s.DiscardedBytes + other.DiscardedBytes, Errors: s.Errors + other.Errors,
	}
}

// Counters gathers the Stats of one drive for a Queue. It is safe for concurrent use.
type Counters struct {
	reads, writes, flushes, discards        atomic.Uint64
	readBytes, writtenBytes, discardedBytes atomic.Uint64
	errors                                  atomic.Uint64
}

// Count adds a finished request.
func (c *Counters) Count(r *Request) {
	switch {
	case r.Err != nil:
		if !Hedged(r.Err) {
			c.errors.Add(1)
		}
	case r.Op == Read:
		c.reads.Add(1)
		c.readBytes.Add(uint64(len(r.Data)))
	case r.Op == Flush:
		c.flushes.Add(1)
	case r.Op == Discard:
		c.discards.Add(1)
		c.discardedBytes.Add(uint64(r.Length))
	default:
		c.writes.Add(1)
		c.writtenBytes.Add(uint64(len(r.Data)))
		if r.Op == WriteFlush {
			c.flushes.Add(1)
		}
	}
}

// Stats returns the counts so far.
func (c *Counters) Stats() Stats {
	return Stats{
		Reads: c.reads.Load(), Writes: c.writes.Load(), Flushes: c.flushes.Load(), Discards: c.discards.Load(),
		ReadBytes: c.readBytes.Load(), WrittenBytes: c.writtenBytes.Load(), DiscardedBytes: c.discardedBytes.Load(),
		Errors: c.errors.Load(),
	}
}
