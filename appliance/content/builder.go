package content

import (
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// builder assembles a content from extents in ascending order, in bounded memory. Extents that don't fit
// the short form go into a map, in batches. That map is recorded as garbage from the start and is kept only
// by the builder's pin, so a crash leaks nothing.
type builder struct {
	store *Store
	// freeing lets the map be built in a full pool. It is set for a change that only makes holes.
	freeing bool

	batch []extent // each holds a pin on its chunk
	m     longMap  // its id is zero until the first batch is stored
}

// share adds an extent whose chunk someone else keeps pinned meanwhile.
func (b *builder) share(e extent) error {
	b.store.pinExtent(e)
	return b.add(e)
}

// add takes over a pin on the extent's chunk, also if it fails.
func (b *builder) add(e extent) error {
	if n := len(b.batch); n > 0 && e.continues(b.batch[n-1]) {
		b.batch[n-1].length += e.length
		b.m.allocated += e.length
		b.m.slack -= e.length
		b.store.unpinExtent(e)
		return nil
	}
	b.batch = append(b.batch, e)
	b.m.add(e, 1)
	if len(b.batch) < mapBatch {
		return nil
	}
	return b.spill()
}

func (b *builder) spill() error {
	s, first := b.store, b.m.id == 0
	if first {
		b.m.id = s.db.NewID()
		s.pins.create(b.m.id, pin{awaited: true})
	}
	defer b.releaseBatch()
	for rest := b.batch; first || len(rest) > 0; first = false {
		var stored int
		err := s.db.UpdateNoWait(func(tx *store.Tx) (err error) {
			if b.freeing {
				tx.Freeing()
			}
			if first {
				tx.Add(garbageKey(b.m.id, garbageMap), 1)
			}
			stored, err = s.putExtents(tx, b.m.id, rest)
			return err
		})
		if err != nil {
			return err
		}
		rest = rest[stored:]
	}
	return nil
}

// putExtents stores extents until the transaction reaches transactionSoftLimit. A new chunk rewrites the
// records of its regions, which are long if the pool's free space is fragmented.
func (s *Store) putExtents(tx *store.Tx, id uint64, extents []extent) (n int, err error) {
	for ; n < len(extents) && err == nil && tx.Size() < transactionSoftLimit; n++ {
		putExtent(tx, id, extents[n])
		if extents[n].chunk != 0 {
			err = s.holdChunk(tx, extents[n].chunk, 1)
		}
	}
	return n, err
}

// finish hands the builder's pins to the result.
func (b *builder) finish(size int64) (*Pinned, error) {
	if b.m.id == 0 && b.m.fitsShort() {
		c := shortContent(size, b.batch...)
		b.batch = nil
		return &Pinned{store: b.store, content: c}, nil
	}
	if err := b.spill(); err != nil {
		return nil, err
	}
	c := b.m.content(size)
	b.m = longMap{}
	return &Pinned{store: b.store, content: c}, nil
}

// discard gives up whatever finish hasn't handed over.
func (b *builder) discard() {
	b.releaseBatch()
	if b.m.id != 0 {
		b.store.pins.unpin(b.m.id)
	}
}

func (b *builder) releaseBatch() {
	for _, e := range b.batch {
		b.store.unpinExtent(e)
	}
	b.batch = b.batch[:0]
}

func (s *Store) pinExtent(e extent) {
	if e.chunk != 0 {
		s.pins.pin(uint64(e.chunk))
	}
}

func (s *Store) unpinExtent(e extent) {
	if e.chunk != 0 {
		s.pins.unpin(uint64(e.chunk))
	}
}
