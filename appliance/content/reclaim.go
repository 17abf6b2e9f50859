package content

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// reclaimStep is how much of a draft is rewritten while its writers wait.
const reclaimStep = 2 << 20

// Reclaim frees dead space in a draft that keeps changing, where Defragment can't be used. If over a sixth
// of its base is dead, it rewrites into the draft the chunks that are over an eighth dead, and their space
// returns with the next Save. It calls pause after each step, with no lock held. It ends early, without an
// error, if the draft is closed.
func (d *Draft) Reclaim(ctx context.Context, pause func()) error {
	d.mu.RLock()
	base := d.base.Clone()
	d.mu.RUnlock()
	dead, _, err := base.deadBytes()
	base.Release()
	var total int64
	for _, n := range dead {
		total += max(n, 0)
	}
	if err != nil || total <= spareSize+base.content.allocated/6 {
		return err
	}
	scratch := make([]byte, reclaimStep)
	for at := int64(0); err == nil && at < base.Size(); {
		at, err = d.reclaimFrom(ctx, at, dead, scratch)
		pause()
	}
	if errors.Is(err, errReleased) || errors.Is(err, fault.NoData) {
		return nil
	}
	return err
}

// reclaimFrom handles the first run of data at or after an offset, up to the
// length of scratch, and returns its end.
func (d *Draft) reclaimFrom(ctx context.Context, from int64, dead map[chunks.ID]int64, scratch []byte) (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, from, 0); err != nil {
		return 0, err
	}
	from, err := seekData(ctx, &d.layers, d.size, from)
	if err != nil {
		return 0, err
	}
	end, wasteful := from, false
	err = d.walk(from, min(from+int64(len(scratch)), d.size), func(e extent) error {
		if e.offset == end {
			end, wasteful = e.end(), wasteful || dead[e.chunk] > int64(e.runSize/8)
		}
		return nil
	})
	if err != nil || !wasteful {
		return end, err
	}
	data := scratch[:end-from]
	// Given this size, the read sees the end of the content and prefetches nothing.
	if _, err := d.store.readAt(ctx, &d.layers, end, new(atomic.Pointer[readAhead]), data, from, d.options.Sealing); err != nil {
		return end, err
	}
	return end, d.bufferAll(ctx, data, from)
}
