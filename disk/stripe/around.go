package stripe

import (
	"context"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
)

// band is a run of columns in which a range has the same data shards throughout.
type band struct {
	column, width int
	wanted, read  Set
	shards        [][]byte // those that are wanted or read
}

// ReadAround is Read for a range that lies partly on drives that are down or slow.
// In the columns of those parts it reads just enough other shards to work them
// out, so no block is read twice. It verifies nothing.
func (io *IO) ReadAround(ctx context.Context, s Stripe, offset int, dst []byte) error {
	up := io.Readable(s)
	if up.Count() < s.Data {
		return device.ErrGone
	}
	bands, room := s.bands(offset, dst), 0
	for i := range bands {
		room += bands[i].choose(s, up)
	}
	scratch, err := io.images.Get(ctx, room)
	if err != nil {
		return err
	}
	defer scratch.Release()

	var requests []device.Request
	free := scratch.Bytes()
	for _, b := range bands {
		for i := range s.Shards {
			if (b.read &^ b.wanted).Has(i) {
				b.shards[i], free = free[:b.width], free[b.width:]
			}
			if b.read.Has(i) {
				requests = io.appendColumns(requests, s, i, b.column, b.shards[i])
			}
		}
	}
	if prompt := s.On(io.prompt); prompt == up && prompt.Count() > s.Data {
		hedge(requests)
	}
	err = io.pool.Do(requests)
	if abandoned := device.Abandoned(requests); device.Quarantine(abandoned, scratch) {
		return abandoned
	}
	for _, b := range bands {
		if missing := b.wanted &^ b.read; err == nil && missing != 0 {
			err = io.coders.reconstruct(b.shards, s.Data, b.read, missing)
		}
	}
	return err
}

// bands cuts the columns where the range begins and ends, and gives each band its parts of dst.
func (s Stripe) bands(offset int, dst []byte) (bands []band) {
	stride := s.stride()
	edges := []int{0, offset % stride, (offset + len(dst)) % stride, stride}
	slices.Sort(edges)
	for n, column := range edges[:len(edges)-1] {
		b := band{column: column, width: edges[n+1] - column, shards: make([][]byte, len(s.Shards))}
		for i := range s.Data {
			if at := i*stride + column - offset; b.width > 0 && at >= 0 && at < len(dst) {
				b.wanted, b.shards[i] = b.wanted.With(i), dst[at:][:b.width]
			}
		}
		bands = append(bands, b)
	}
	return bands
}

// choose picks the shards to read, and returns the bytes of those that aren't wanted themselves.
func (b *band) choose(s Stripe, up Set) int {
	b.read = b.wanted & up
	for i := 0; b.wanted&^up != 0 && b.read.Count() < s.Data; i++ {
		if up.Has(i) {
			b.read = b.read.With(i)
		}
	}
	return (b.read &^ b.wanted).Count() * b.width
}
