package content

import (
	"context"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// fragmentSize is the length under which an extent slows a sequential read.
const fragmentSize = 512 << 10

// excessive reports whether a content has too many extents, or too many dead bytes, for its size.
func excessive(extents, dead, allocated int64) bool {
	return extents > 16+allocated/fragmentSize || dead > spareSize+allocated/4
}

// Fragmented reports, from the value alone, whether Defragment may find work.
func (c Content) Fragmented() bool {
	var m longMap
	// Whoever reads a malformed content reports it.
	if c.form == formLong {
		m, _ = c.longMap()
	} else {
		_ = c.eachShort(func(e extent) error {
			m.add(e, 1)
			return nil
		})
	}
	return excessive(m.extents, m.slack, m.allocated)
}

// Defragment returns the same bytes with their small extents, and those of
// chunks that are over a quarter dead, written anew. The rest is shared and
// holes stay. It returns nil if too little would be gained.
func (p *Pinned) Defragment(ctx context.Context, options Options) (*Staged, error) {
	dead, worthwhile, err := p.deadBytes()
	if err != nil || !worthwhile {
		return nil, err
	}
	return p.rewrite(ctx, options, func(e extent) bool { return e.length >= fragmentSize && dead[e.chunk] <= int64(e.runSize/4) })
}

// Rewrite returns the same bytes, all written anew with the options. Holes stay.
func (p *Pinned) Rewrite(ctx context.Context, options Options) (*Staged, error) {
	return p.rewrite(ctx, options, func(extent) bool { return false })
}

// rewrite shares the extents that keep chooses, and writes the others anew.
func (p *Pinned) rewrite(ctx context.Context, options Options, keep func(extent) bool) (*Staged, error) {
	d := p.store.NewDraft(p.Clone(), options)
	defer d.Close()
	spare := p.store.memory.spare()
	defer p.store.memory.spares.Put(spare)
	err := p.walk(0, p.Size(), func(e extent) error {
		if keep(e) {
			return nil
		}
		for at := e.offset; at < e.end(); at += spareSize {
			part := spare[:min(spareSize, e.end()-at)]
			if _, err := p.ReadAt(ctx, part, at, options.Sealing); err != nil {
				return err
			}
			if err := d.WriteAt(ctx, part, at); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	pinned, err := d.Pin(ctx)
	return (*Staged)(pinned), err
}

// deadBytes returns the dead bytes of each chunk that has some.
func (p *Pinned) deadBytes() (dead map[chunks.ID]int64, worthwhile bool, err error) {
	dead = make(map[chunks.ID]int64)
	var joinable, total int64
	fragmentEnd := int64(-1)
	err = p.walk(0, p.Size(), func(e extent) error {
		if e.length < fragmentSize {
			if e.offset == fragmentEnd {
				joinable++
			}
			fragmentEnd = e.end()
		}
		if e.chunk != 0 && e.length < int64(e.runSize) {
			if _, seen := dead[e.chunk]; !seen {
				dead[e.chunk] = int64(e.runSize)
			}
			dead[e.chunk] -= e.length
		}
		return nil
	})
	for _, n := range dead {
		total += max(n, 0)
	}
	return dead, excessive(joinable, total, p.content.allocated), err
}
