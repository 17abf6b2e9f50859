package content

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// Limits of the short form, which every read of the record pays for.
const (
	shortExtents     = 32
	shortInlineBytes = 6 << 10
)

// extent places a slice of a run in a content. A run is a row of frames that
// were written together: a chunk, or one frame kept inline in the extent.
type extent struct {
	offset  int64 // in the content
	length  int64
	skip    int // plain bytes of the run before the slice
	runSize int // plain bytes of the whole run

	chunk  chunks.ID
	inline []byte
	slab   *slab // in a draft's overlay only: a run that is still in memory
}

func (e extent) end() int64 { return e.offset + e.length }

// isHole reports an overlay's mark that hides what lies under it. Stored maps have gaps instead.
func (e extent) isHole() bool { return e.chunk == 0 && e.inline == nil && e.slab == nil }

// clip returns the part of e inside [from, to), which must overlap it.
func (e extent) clip(from, to int64) extent {
	from, to = max(from, e.offset), min(to, e.end())
	if !e.isHole() {
		e.skip += int(from - e.offset)
	}
	e.offset, e.length = from, to-from
	return e
}

// continues reports whether e carries on, in the content and in the same run, where previous ends.
func (e extent) continues(previous extent) bool {
	sameRun := e.chunk == previous.chunk && e.slab == previous.slab && (e.chunk != 0 || e.slab != nil)
	return sameRun && e.offset == previous.end() && e.skip == previous.skip+int(previous.length)
}

// appendTo encodes e with its offset counted from origin.
func (e extent) appendTo(b []byte, origin int64) []byte {
	b = wire.AppendUint(b, uint64(e.offset-origin))
	b = wire.AppendUint(b, uint64(e.length))
	b = wire.AppendUint(b, uint64(e.skip))
	b = wire.AppendUint(b, uint64(e.runSize-e.skip)-uint64(e.length))
	b = wire.AppendUint(b, uint64(e.chunk))
	if e.chunk == 0 {
		b = wire.AppendBytes(b, e.inline)
	}
	return b
}

func (e extent) encodedSize() int { return 32 + len(e.inline) }

func readExtent(r *wire.Reader, origin int64) (extent, error) {
	gap, length, skip, tail := r.Uint(), r.Uint(), r.Uint(), r.Uint()
	e := extent{
		offset: origin + int64(gap), length: int64(length), skip: int(skip),
		runSize: int(skip + length + tail), chunk: chunks.ID(r.Uint()),
	}
	limit := uint64(maxChunkSize)
	if e.chunk == 0 {
		e.inline, limit = r.Bytes(), frame.Size
	}
	if r.Err() != nil || e.isHole() || length == 0 || gap > MaxSize || e.end() > MaxSize ||
		max(length, skip, tail, skip+length+tail) > limit {
		return extent{}, malformed("an extent")
	}
	return e, nil
}

// missingExtents is the error for a map that has lost records, which would otherwise read as zeros.
func missingExtents(id uint64, offset int64) error {
	return fault.Newf(fault.Damaged, "extent map %d has lost the extent at byte %d", id, offset)
}

func malformed(what string) error {
	return fault.Newf(fault.Damaged, "the record of %s is malformed", what)
}

// tally sums up a set of extents.
type tally struct {
	allocated   int64
	extents     int64
	inlineBytes int64
	// slack adds up what each extent leaves out of its run. No more than that is dead.
	slack int64
}

// add counts e in, or out if sign is -1.
func (t *tally) add(e extent, sign int64) {
	t.allocated += sign * e.length
	t.extents += sign
	t.inlineBytes += sign * int64(len(e.inline))
	t.slack += sign * (int64(e.runSize) - e.length)
}

func (t tally) fitsShort() bool {
	return t.extents <= shortExtents && t.inlineBytes <= shortInlineBytes
}

func shortContent(size int64, extents ...extent) Content {
	if len(extents) == 0 {
		return Hole(size)
	}
	room := 0
	for _, e := range extents {
		room += e.encodedSize()
	}
	c := Content{form: formShort, size: size, body: make([]byte, 0, room)}
	var origin int64
	for _, e := range extents {
		c.body = e.appendTo(c.body, origin)
		c.allocated += e.length
		origin = e.end()
	}
	return c
}

// eachShort calls visit with the extents of a content that isn't long.
func (c Content) eachShort(visit func(extent) error) error {
	var origin int64
	for r := wire.NewReader(c.body); r.More(); {
		e, err := readExtent(&r, origin)
		if err == nil {
			err = visit(e)
		}
		if err != nil {
			return err
		}
		origin = e.end()
	}
	return nil
}
