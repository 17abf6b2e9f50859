package chunks

import (
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// A repair in a grid takes the drives that are there, and may so leave a chunk worse than it found it: narrower, or all in
// one site. The transaction that moves the chunk records that, since a respread may have passed it and the head may change.

// worsenedKey has the lowest id of those chunks. Its last byte differs from those of the package repair.
func worsenedKey() []byte { return append(table.Repairs.Key(), 18) }

// worsens reports whether a respread would have more to do for next than for old.
func (s *Store) worsens(old, next *Chunk) bool {
	if !s.pool.InGrid() {
		return false
	}
	judge, shape := s.stripes.Judge(), s.current(next.shape)
	return judge.Of(next.stripe, shape) > judge.Of(old.stripe, shape)
}

func noteWorsened(tx *store.Tx, id ID) error {
	first, err := FirstWorsened(tx)
	if err == nil && (first == 0 || id < first) {
		tx.Put(worsenedKey(), wire.AppendUint(nil, uint64(id)))
	}
	return err
}

// FirstWorsened returns the lowest id of a chunk that has been given a worse stripe since [ForgetWorsened], or zero.
func FirstWorsened(tx *store.Tx) (ID, error) {
	value, err := tx.Get(worsenedKey())
	if value == nil {
		return 0, err
	}
	r := wire.NewReader(value)
	id := ID(r.Uint())
	if r.End() != nil {
		return 0, fmt.Errorf("the record of the chunks that repairs have worsened: %w", r.Err())
	}
	return id, nil
}

// ForgetWorsened is for the transaction that makes a respread look at those chunks again.
func ForgetWorsened(tx *store.Tx) { tx.Delete(worsenedKey()) }
