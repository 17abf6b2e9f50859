package stripe

import (
	"context"
	"iter"
)

// maxGuesses bounds the choices of shards that one Recover tries.
const maxGuesses = 256

// Recover is Read after a failure. It reads the same columns of every shard,
// and reconstructs dst from one choice of them after another until valid
// accepts it. So a range survives even when its stripe has more damaged shards
// than parity, as long as their damage lies in different columns.
func (io *IO) Recover(ctx context.Context, s Stripe, offset int, dst []byte, valid func() bool) error {
	stride := s.stride()
	column, width := offset%stride, len(dst)
	if column+width > stride {
		column, width = 0, stride
	}
	m, err := io.gather(ctx, s, s.All(), column, width, min(s.Data, s.Parity()))
	if err != nil {
		return err
	}
	defer m.Release()

	var order []int // the shards that may be right, the likeliest first
	for _, set := range []Set{m.read &^ m.Damaged, m.read & m.Damaged} {
		for i := range s.Shards {
			if set.Has(i) {
				order = append(order, i)
			}
		}
	}
	guesses := 0
	for known := range choices(order, s.Data) {
		if err := io.extract(m, known, offset, dst); err != nil {
			return err
		}
		if valid() {
			return nil
		}
		if guesses++; guesses == maxGuesses {
			break
		}
	}
	if m.away != 0 && (m.read|m.away).Count() >= s.Data {
		return ErrUnreachable
	}
	return ErrLost
}

// extract fills dst from the known shards alone, and leaves all shards as they were read.
func (io *IO) extract(m *Image, known Set, offset int, dst []byte) error {
	s := m.stripe
	shards := append([][]byte(nil), m.shards[:len(s.Shards)]...)
	spares := m.shards[len(s.Shards):]
	for i := range s.Data {
		if !known.Has(i) {
			shards[i], spares = spares[0], spares[1:]
		}
	}
	if known != s.DataShards() {
		if err := io.coders.reconstruct(shards, s.Data, known, s.DataShards()&^known); err != nil {
			return err
		}
	}
	for stride := s.stride(); len(dst) > 0; {
		n := copy(dst, shards[offset/stride][offset%stride-m.column:])
		offset, dst = offset+n, dst[n:]
	}
	return nil
}

// choices yields each set of n of the indexes, beginning with the first n.
func choices(indexes []int, n int) iter.Seq[Set] {
	return func(yield func(Set) bool) { choose(0, indexes, n, yield) }
}

func choose(chosen Set, indexes []int, n int, yield func(Set) bool) bool {
	if n == 0 {
		return yield(chosen)
	}
	for last := n - 1; last < len(indexes); last++ {
		if !choose(chosen.With(indexes[last]), indexes[:last], n-1, yield) {
			return false
		}
	}
	return true
}
