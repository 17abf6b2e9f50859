package store

import (
	"context"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
	"github.com/basaltstore/basalt/appliance/storage/store/overlay"
)

const (
	// tick is how often the overlay is emptied when it doesn't fill.
	tick = time.Second
	// checkpointBytes and checkpointAge bound what a restart replays.
	checkpointBytes = 24 << 20
	checkpointAge   = 15 * time.Second
	// spareBytes is the room in the state directory, beyond what the index needs, that only freeing may use.
	spareBytes = 96 << 20
)

// shortage is a lack of room in the state directory, or of the right to write there.
type shortage struct {
	err     error
	stalled bool // the index isn't written
}

// indexProgress says how far the index and its checkpoint have got.
type indexProgress struct {
	seq          Seq
	checkpointed uint64 // a record's number
	at           time.Time
	bytes        int // written since
}

// runIndexer moves what is durable from the overlay to the index.
func (s *Store) runIndexer(ctx context.Context) {
	defer func() {
		s.writer.Lock()
		s.room.Broadcast()
		s.writer.Unlock()
	}()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.failed:
			return
		case <-s.index.Failed():
			_ = s.condemn(s.index.Err()) // it logs
			return
		case <-s.wakeIndexer:
			s.round.Store(new(time.Now()))
		case <-ticker.C:
			s.round.Store(new(time.Now()))
			s.onTick()
		}
		_ = s.updateIndex(false) // its errors reach writers, as a shortage or as Err
		s.round.Store(nil)
	}
}

func (s *Store) onTick() {
	s.writer.Lock()
	if len(s.layers.tables) == 1 && s.layers.tables[0].Bytes() > 0 {
		s.freeze()
	}
	wrote := s.lastWrite > 0
	s.writer.Unlock()
	if wrote && s.config.Journal.SnapshotDue() {
		wake(s.wakeSnapshots)
	}
}

// StuckFor returns for how long the index has been waiting for the state directory, or for a writer that doesn't end.
// It takes no lock, so it answers when nothing else does.
func (s *Store) StuckFor() time.Duration {
	if began := s.round.Load(); began != nil {
		return time.Since(*began)
	}
	return 0
}

// updateIndex writes all that is durable to the index, and moves the checkpoint if that is due or demanded.
func (s *Store) updateIndex(checkpoint bool) error {
	s.indexing.Lock()
	defer s.indexing.Unlock()
	return s.updateIndexLocked(checkpoint)
}

func (s *Store) updateIndexLocked(checkpoint bool) error {
	if err := s.Err(); err != nil || s.config.Salvage {
		return err
	}
	if err := s.renewReader(); err != nil {
		return s.condemn(err)
	}
	if err := s.checkRoom(); err != nil {
		return err
	}
	at, err := s.indexDurable()
	if index.Unwritable(err) { // the room has gone meanwhile
		return outcome(s.checkRoom(), err)
	} else if err != nil {
		return s.condemn(err)
	}
	p := &s.progress
	if at.number == p.checkpointed || !checkpoint && p.bytes < checkpointBytes && time.Since(p.at) < checkpointAge {
		return nil
	}
	if err := s.checkpoint(at); err != nil {
		return s.condemn(err) // after a failed sync, a later one proves nothing
	}
	if err := s.Err(); err != nil { // condemned meanwhile, perhaps before the checkpoint was renamed
		return outcome(index.Condemn(s.config.Dir), err)
	}
	return nil
}

func (s *Store) checkpoint(at *position) error {
	pool, _ := s.config.Journal.Identity()
	s.progress.checkpointed, s.progress.at, s.progress.bytes = at.number, time.Now(), 0
	return s.index.Checkpoint(at.appendTo(pool[:]))
}

// checkRoom looks at the state directory, and returns an error if the index must not be written.
func (s *Store) checkRoom() error {
	var now shortage
	if now.err = s.index.CheckRoom(spareBytes); now.err != nil {
		now.stalled = s.index.CheckRoom(0) != nil
	}
	s.writer.Lock()
	before := s.shortage
	s.shortage = now
	s.room.Broadcast()
	s.writer.Unlock()
	if now.err != nil && before.err == nil {
		s.log.Error("writes are refused until the state directory can take them", "directory", s.config.Dir, "error", now.err)
	} else if now.err == nil && before.err != nil {
		s.log.Info("the state directory takes writes again", "directory", s.config.Dir)
	}
	if now.stalled {
		return now.err
	}
	return nil
}

// renewReader lets go of the files that compactions have replaced, and finds out if they lost anything.
func (s *Store) renewReader() error {
	s.mu.Lock()
	old := s.layers.reader
	s.mu.Unlock()
	reader, err := s.index.Renew(old)
	if err != nil {
		return err
	}
	defer old.Release()
	s.writer.Lock()
	defer s.writer.Unlock()
	l := *s.layers
	l.reader = reader
	s.setLayers(&l)
	return nil
}

// indexDurable writes the durable versions that the index lacks, drops the
// tables that hold no others, and returns the index's position.
func (s *Store) indexDurable() (*position, error) {
	s.mu.Lock()
	old, at, seq := s.layers, new(s.durable), s.durableSeq
	s.mu.Unlock()
	reader := old.reader
	if seq > s.progress.seq {
		var deleted [][]byte
		for _, t := range slices.Backward(old.tables) {
			runs, err := s.indexTable(t, at.number, s.progress.seq, seq)
			if err != nil {
				return nil, err
			}
			deleted = append(deleted, runs...)
		}
		var err error
		if reader, err = s.index.Reader(); err != nil {
			return nil, err
		}
		if err := learnGaps(reader, deleted); err != nil {
			reader.Release()
			return nil, err
		}
		s.progress.seq = seq
		defer old.reader.Release()
	}
	s.writer.Lock()
	defer s.writer.Unlock()
	l := layers{tables: s.layers.tables, frozen: s.layers.frozen, reader: reader, indexed: at}
	for len(l.frozen) > 0 && l.frozen[len(l.frozen)-1] <= seq {
		l.frozen = l.frozen[:len(l.frozen)-1]
	}
	l.tables = slices.Clone(l.tables[:len(l.frozen)+1])
	s.setLayers(&l)
	s.room.Broadcast()
	return at, nil
}

// indexTable writes each key's last version in (after, upTo] as one batch. It
// returns the first key of each long run of deletions.
func (s *Store) indexTable(t *overlayTable, record uint64, after, upTo Seq) (runs [][]byte, err error) {
	err = s.index.Write(record, func(set func(key, value []byte)) {
		var first []byte
		length := 0
		for n := t.Seek(nil); n != nil; n = n.Next() {
			v := n.At(uint64(upTo))
			if v == nil || v.Seq <= uint64(after) {
				continue
			}
			set(n.Key, v.Value)
			s.progress.bytes += entryBytes(n.Key, v.Value) + indexEntryBytes
			if v.Value != nil || length > 0 && first[0] != n.Key[0] {
				length = 0
			}
			if v.Value != nil {
				continue
			}
			if length++; length == 1 {
				first = n.Key
			} else if length == index.MinGap {
				runs = append(runs, first)
			}
		}
	})
	return runs, err
}

// indexEntryBytes weighs the cost of replaying an entry, whatever its size.
const indexEntryBytes = 100

// learnGaps walks over fresh deletions, so that the index knows the gaps before a client meets them.
func learnGaps(reader *index.Reader, runs [][]byte) error {
	it := reader.Iterator()
	defer it.Close()
	for _, from := range runs {
		it.Seek(from, table.End(from[:1]))
	}
	return it.Err()
}

func newOverlay() []*overlayTable { return []*overlayTable{overlay.New[origin]()} }
