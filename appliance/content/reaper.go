package content

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// reapPause lets a burst of deletes gather into one pass.
	reapPause = 100 * time.Millisecond
	// reapRetry is the wait after a pass that failed.
	reapRetry = 5 * time.Second
)

type garbage struct {
	id   uint64
	kind garbageKind
}

func decodeGarbage(key []byte) (garbage, error) {
	if len(key) == 10 {
		g := garbage{binary.BigEndian.Uint64(key[1:]), garbageKind(key[9])}
		if g.kind == garbageChunk || g.kind == garbageMap {
			return g, nil
		}
	}
	return garbage{}, malformed("a piece of garbage")
}

// Run is the reaper: until ctx ends, it frees what has been dropped or
// abandoned as soon as nothing pins it, starting with what a crash left.
func (s *Store) Run(ctx context.Context) {
	var lastFailure string
	for {
		pause := reapPause
		if err := s.Reap(ctx); err != nil && ctx.Err() == nil {
			if err.Error() != lastFailure {
				s.log.Warn("could not free deleted data, and will try again", "error", err)
			}
			pause, lastFailure = reapRetry, err.Error()
			s.pins.wakeReaper()
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		select {
		case <-ctx.Done():
			return
		case <-s.pins.wake:
		}
	}
}

// Reap makes one pass over the garbage. A damaged item doesn't stop the others.
func (s *Store) Reap(ctx context.Context) error {
	var damage error
	for from := table.Garbage.Key(); from != nil; {
		var free []garbage
		start := from
		err := s.db.ViewNoWait(func(tx *store.Tx) (err error) {
			free, from, err = s.unpinnedGarbage(tx, start)
			return err
		})
		if err != nil {
			return err
		}
		for _, g := range free {
			if err := s.reap(ctx, g); affectsAllGarbage(ctx, err) {
				return err
			} else if err != nil {
				damage = fmt.Errorf("garbage %d: %w", g.id, err)
			}
		}
	}
	return damage
}

func affectsAllGarbage(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, fault.ReadOnly) || errors.Is(err, fault.Unavailable) || errors.Is(err, fault.Full))
}

// unpinnedGarbage returns a batch, and the key to go on from or nil.
func (s *Store) unpinnedGarbage(tx *store.Tx, from []byte) (free []garbage, next []byte, err error) {
	cursor := tx.Scan(from, table.End(table.Garbage.Key()))
	defer cursor.Close()
	for cursor.Next() {
		g, err := decodeGarbage(cursor.Key())
		if err != nil || s.pins.await(g.id) {
			continue // the checker reports a malformed key
		}
		if len(free) == mapBatch {
			return free, garbageKey(g.id, g.kind), nil
		}
		free = append(free, g)
	}
	return free, nil, cursor.Err()
}

func (s *Store) reap(ctx context.Context, g garbage) error {
	for from := int64(0); from < MaxSize; {
		if err := ctx.Err(); err != nil {
			return err
		}
		start := from
		err := s.db.UpdateNoWait(func(tx *store.Tx) (err error) {
			from, err = s.reapStep(tx, g, start)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// reapStep frees a bounded part of g, and returns the offset in its map to go on from, or MaxSize.
func (s *Store) reapStep(tx *store.Tx, g garbage, from int64) (int64, error) {
	key := garbageKey(g.id, g.kind)
	n, err := tx.Counter(key)
	if err != nil || n == 0 || !s.pins.claim(g.id, 0, tx.Seq()) {
		return MaxSize, err
	}
	tx.Freeing()
	if g.kind == garbageChunk {
		tx.Add(key, -n)
		return MaxSize, s.chunks.Ref(tx, chunks.ID(g.id), -n)
	}
	batch, err := scanMap(tx, g.id, from, MaxSize, mapBatch)
	if err != nil {
		return MaxSize, err
	}
	refs := make(map[chunks.ID]int64)
	for _, e := range batch {
		tx.Delete(extentKey(g.id, e.end()))
		from = e.end()
		if e.chunk != 0 {
			refs[e.chunk]--
		}
	}
	if len(batch) < mapBatch || from == MaxSize {
		tx.Add(key, -n)
		from = MaxSize
	}
	return from, s.adjust(tx, refs)
}
