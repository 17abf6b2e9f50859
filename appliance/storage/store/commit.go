package store

import (
	"bytes"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
)

const (
	// overlap is how many records may be on their way to the drives.
	overlap = 2
	// crowd is how many transactions earn a group a record while another is on its way.
	// A record costs the processor as much as several transactions do.
	crowd = 16
	// maxQueuedGroups bounds the groups that wait their turn.
	maxQueuedGroups = 32
	// linger is how long a group that nobody waits for stays open.
	linger = 50 * time.Millisecond
	// eagerGroupBytes is the size at which a group stops lingering.
	eagerGroupBytes = 512 << 10
)

// group is the transactions that share a journal record. Writers add to it while
// it is the store's open group; then it passes to sendGroups and acknowledge.
type group struct {
	*ticket
	seq       Seq // its last transaction
	members   int
	crowded   chan struct{} // closed when it need not wait for the record before it
	nodes     []*node
	size      int
	drives    []uint32
	onDurable []func()
	header    header // its sums are differences until it is encoded

	payload []byte
	hash    uint64
	written func() error
}

func (g *group) isCrowded() bool { return g.members >= crowd || g.size >= eagerGroupBytes }

// grow counts in a transaction.
func (g *group) grow(tx *Tx) {
	before := g.isCrowded()
	g.seq, g.size, g.members = tx.seq, g.size+tx.size, g.members+1
	if !before && g.isCrowded() {
		close(g.crowded)
	}
	if g.size >= eagerGroupBytes {
		g.hurry()
	}
}

func (g *group) add(t table.Table, change sum) {
	for i := range g.header.tables {
		if each := &g.header.tables[i]; each.table == t {
			each.sum = each.plus(change)
			return
		}
	}
	g.header.tables = append(g.header.tables, tableSum{t, change})
}

// encode makes the record that follows at, with each key's final value, and advances at.
func (g *group) encode(buffer []byte, at *position) {
	g.header.previous = at.hash
	for i := range g.header.tables {
		each := &g.header.tables[i]
		each.sum = each.plus(at.sums[each.table])
	}
	g.payload = g.header.appendTo(buffer[:0])
	for _, n := range g.nodes {
		g.payload = appendEntry(g.payload, n.Key, n.At(uint64(g.seq)).Value)
	}
	g.hash = xxh3.Hash(g.payload)
	at.advance(g.header, g.hash)
}

// startCommitting starts the two goroutines that take groups through the journal.
// They pass overlap buffers round, so a group stays open, and grows, while the
// drives are busy.
func (s *Store) startCommitting(at position) {
	buffers, sent := make(chan []byte, overlap), make(chan *group, overlap)
	for range overlap {
		buffers <- nil
	}
	s.committing.Go(func() {
		defer close(sent)
		s.sendGroups(&at, buffers, sent)
	})
	s.committing.Go(func() { s.acknowledge(sent, buffers) })
}

func (s *Store) sendGroups(at *position, buffers chan []byte, sent chan<- *group) {
	timer := time.NewTimer(linger)
	defer timer.Stop()
	for g := range s.groups {
		if !g.hurried.Load() {
			timer.Reset(linger)
			select {
			case <-g.urgent:
			case <-timer.C:
			}
			timer.Stop()
		}
		buffer := <-buffers
		if len(buffers) == 0 {
			select {
			case <-g.crowded:
			case returned := <-buffers:
				buffers <- returned
			}
		}
		s.writer.Lock()
		if s.open == g {
			s.open = nil
		}
		s.room.Broadcast()
		s.writer.Unlock()
		if !s.broken.Load() {
			g.header.nextID = s.nextID.Load()
			g.encode(buffer, at)
			g.written = s.config.Journal.Append(g.payload, g.drives)
		}
		sent <- g
	}
}

// acknowledge ends the groups in order. Once one is lost, so are all after it.
func (s *Store) acknowledge(sent <-chan *group, buffers chan<- []byte) {
	var lost error
	var undo []*node
	for g := range sent {
		if g.written != nil {
			if err := g.written(); err != nil && lost == nil {
				lost = s.breakOff(err)
			}
		}
		var record []byte
		if s.feeding.Load() {
			record = bytes.Clone(g.payload) // its buffer is about to be used again
		}
		buffers <- g.payload
		if lost == nil {
			s.markDurable(g, record)
			close(g.done)
			continue
		}
		undo = append(undo, g.nodes...)
		g.err = lost
		s.undoIfLast(g, undo)
	}
}

// markDurable is given a copy of the group's record if the feeds want one.
func (s *Store) markDurable(g *group, record []byte) {
	for _, hook := range g.onDurable {
		hook()
	}
	s.mu.Lock()
	s.durable.advance(g.header, g.hash)
	s.durableSeq = g.seq
	for _, f := range s.feeds {
		f.enqueue(record)
	}
	frozen := s.layers.frozen
	s.mu.Unlock()
	if len(frozen) > 0 && frozen[len(frozen)-1] <= g.seq {
		wake(s.wakeIndexer)
	}
	if s.config.Journal.SnapshotDue() {
		wake(s.wakeSnapshots)
	}
}

// breakOff makes the store read-only after the journal has failed, and returns the error for writers.
func (s *Store) breakOff(cause error) error {
	s.log.Error("the journal can't be written, so the pool is read-only until the drives take writes again", "error", cause)
	if fault.CodeOf(cause) == fault.Internal {
		cause = fault.Newf(fault.ReadOnly, "the pool is read-only, because its journal can't be written: %v", cause)
	}
	s.writer.Lock()
	defer s.writer.Unlock()
	s.broken.Store(true)
	s.refuse(cause)
	s.last.hurry()
	return cause
}

// Undone reports whether the journal has failed. Readers then lose sight of the changes that were not yet durable.
func (s *Store) Undone() bool { return s.broken.Load() }

// undoIfLast ends a lost group. After the last one, readers see the durable state again.
func (s *Store) undoIfLast(g *group, undo []*node) {
	s.writer.Lock()
	defer s.writer.Unlock()
	close(g.done)
	if g.ticket == s.last {
		for _, n := range undo {
			n.Rewind(uint64(s.durableSeq))
		}
	}
}
