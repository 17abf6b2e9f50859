package stripe

import (
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// codecVandermonde is the only codec: Reed-Solomon over GF(2^8) with the
// polynomial 0x11d, whose matrix is a Vandermonde matrix made systematic. Its
// number is stored with each stripe, and golden vectors pin its output.
const codecVandermonde = 1

// coders makes one encoder for each shape, on first use.
type coders struct {
	byShape [MaxData + 1][MaxParity + 1]struct {
		once    sync.Once
		encoder reedsolomon.Encoder
		err     error
	}
}

func (c *coders) get(data, parity int) (reedsolomon.Encoder, error) {
	slot := &c.byShape[data][parity]
	slot.once.Do(func() {
		// Stripes are coded in parallel already, so one call keeps to one goroutine.
		slot.encoder, slot.err = reedsolomon.New(data, parity, reedsolomon.WithMaxGoroutines(1))
	})
	if slot.err != nil {
		return nil, fmt.Errorf("make a %d+%d code: %w", data, parity, slot.err)
	}
	return slot.encoder, nil
}

// encode fills the parity shards. The last data shard may be shorter than the
// others, and then counts as if zeros followed it.
func (c *coders) encode(shards [][]byte, data int, zeros []byte) error {
	if len(shards) == data {
		return nil
	}
	encoder, err := c.get(data, len(shards)-data)
	if err != nil {
		return err
	}
	full, short := len(shards[0]), len(shards[data-1])
	if short == full {
		return encoder.Encode(shards)
	}
	columns := make([][]byte, len(shards))
	for i, shard := range shards {
		columns[i] = shard[:short]
	}
	if err := encoder.Encode(columns); err != nil {
		return err
	}
	for i, shard := range shards {
		columns[i] = shard[short:]
	}
	columns[data-1] = zeros[:full-short]
	return encoder.Encode(columns)
}

// reconstruct fills the wanted shards from the known ones. All of these have one
// length. If any parity is wanted, every other shard must be known or wanted.
func (c *coders) reconstruct(shards [][]byte, data int, known, wanted Set) error {
	encoder, err := c.get(data, len(shards)-data)
	if err != nil {
		return err
	}
	// The library takes an empty shard as missing, and rebuilds it in its capacity.
	given, required := make([][]byte, len(shards)), make([]bool, len(shards))
	for i, shard := range shards {
		if given[i], required[i] = shard, wanted.Has(i); !known.Has(i) {
			given[i] = shard[:0]
		}
	}
	if wanted>>data != 0 {
		return encoder.Reconstruct(given)
	}
	return encoder.ReconstructSome(given, required[:data])
}
