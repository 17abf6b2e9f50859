package store

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/base/table"
)

// write runs fn as the next writer, and returns what it wrote or else what it read.
// It reports whether the transaction has joined a record.
// A promised transaction's writes are hidden from ViewNoWait until they are durable.
func (s *Store) write(fn func(*Tx) error, promised bool) (_ origin, recorded bool, _ error) {
	s.writer.Lock()
	defer s.writer.Unlock()
	if err := s.makeRoom(); err != nil {
		return origin{}, false, err
	}
	tx := &Tx{store: s, layers: s.layers, seq: Seq(s.visible.Load() + 1), changes: &s.changes}
	tx.barred = s.barrier()
	applied := false
	defer func() { s.finish(tx, applied) }() // also if fn panics
	if err := tx.run(fn); err != nil {
		return tx.seen, false, err
	}
	if len(tx.writes) == 0 && len(tx.onDurable) == 0 && len(tx.drives) == 0 {
		applied = true
		return tx.seen, false, nil
	}
	if tx.barred != nil {
		return origin{}, false, tx.barred
	}
	growth := tx.growth()
	if err := s.admit(growth, tx.freeing || growth <= 0); err != nil {
		return origin{}, false, err
	}
	applied, s.bytes, s.lastWrite = true, s.bytes+growth, tx.seq
	return s.join(tx, promised), true, nil
}

// finish shows or undoes the transaction.
func (s *Store) finish(tx *Tx, applied bool) {
	hooks := tx.onApplied
	if !applied {
		hooks = tx.onAborted
		for _, w := range tx.writes {
			w.node.Rewind(uint64(tx.seq) - 1)
		}
	}
	s.visible.Store(uint64(tx.seq))
	for _, hook := range hooks {
		hook()
	}
	c := tx.changes
	*c = changes{
		writes: emptied(c.writes), drives: c.drives[:0],
		onApplied: emptied(c.onApplied), onDurable: emptied(c.onDurable), onAborted: emptied(c.onAborted),
	}
	tx.changes = nil
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}

// growth returns by how much the transaction enlarges a snapshot.
func (tx *Tx) growth() (bytes int64) {
	for _, w := range tx.writes {
		if value := w.node.At(uint64(tx.seq)).Value; value != nil {
			bytes += int64(entryBytes(w.node.Key, value))
		}
		if w.replaced != nil {
			bytes -= int64(entryBytes(w.node.Key, w.replaced))
		}
	}
	return bytes
}

// barrier returns why the next writer can't write at all, or nil.
func (s *Store) barrier() error {
	if s.refusal == nil && s.overlayFull() {
		return s.shortage.err
	}
	return s.refusal
}

func (s *Store) admit(growth int64, freeing bool) error {
	if s.shortage.err != nil && !freeing {
		return s.shortage.err
	}
	return s.config.Journal.Admit(snapshotBytes(s.bytes+growth), freeing)
}

// makeRoom gives the next writer a table that isn't full. If none will come, the
// writer may only read.
func (s *Store) makeRoom() error {
	for s.overlayFull() && s.refusal == nil && !s.shortage.stalled && s.Err() == nil {
		s.room.Wait()
	}
	if s.closed {
		return errClosed()
	}
	if s.tableFull() {
		s.freeze()
	}
	return s.Err()
}

func (s *Store) overlayFull() bool {
	return len(s.groups) == maxQueuedGroups || len(s.layers.tables) == maxTables && s.tableFull()
}

func (s *Store) tableFull() bool {
	return s.layers.tables[0].Bytes() >= s.config.OverlayBytes/maxTables
}

// freeze starts a new table, so that the last can be dropped once it is in the index.
func (s *Store) freeze() {
	l := *s.layers
	if len(l.tables) == maxTables {
		return
	}
	l.tables = append(newOverlay(), l.tables...)
	l.frozen = slices.Concat([]Seq{s.lastWrite}, l.frozen)
	s.setLayers(&l)
	s.last.hurry()
	wake(s.wakeIndexer)
}

// refuse ends all writing. It needs the writer's lock.
func (s *Store) refuse(why error) {
	if s.refusal == nil {
		s.refusal = why
	}
	s.room.Broadcast()
}

// join adds an admitted transaction to the open group, or to a new one.
func (s *Store) join(tx *Tx, promised bool) origin {
	if s.open != nil && s.open.size+tx.size > MaxTransactionBytes {
		s.open.hurry()
		s.open = nil
	}
	if s.open == nil {
		s.open = &group{ticket: newTicket(tx.seq), crowded: make(chan struct{})}
		s.last = s.open.ticket
		s.groups <- s.open
	}
	g := s.open
	made := origin{written: g.ticket, promised: tx.seen.promised, author: tx.seen.author}
	if promised {
		made.promised = g.ticket
	}
	for _, w := range tx.writes {
		v := w.node.At(uint64(tx.seq))
		v.Meta = made
		if older := v.Older(); older == nil || older.Meta.written != g.ticket {
			g.nodes = append(g.nodes, w.node)
		}
		g.add(table.Table(w.node.Key[0]), sumOf(w.node.Key, v.Value).minus(sumOf(w.node.Key, w.replaced)))
	}
	for _, drive := range tx.drives {
		if !slices.Contains(g.drives, drive) {
			g.drives = append(g.drives, drive)
		}
	}
	g.onDurable = append(g.onDurable, tx.onDurable...)
	g.grow(tx)
	return made
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
