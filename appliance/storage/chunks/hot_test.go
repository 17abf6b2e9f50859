package chunks_test

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/chunks/chunkstest"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
)

// cost returns what the drives read during do.
func cost(b *chunkstest.Bench, do func()) int {
	before := bytesRead(b)
	do()
	return int(bytesRead(b) - before)
}

func TestSmallReadsAreKeptAndStreamsAreNot(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{})
	c := b.Put(1 << 20)[0]
	for frames, kept := range map[int]bool{1: true, 4: true, 5: false} {
		read := func() { b.Must(b.ReadFrames(c, 5*frames, frames)) }
		if first, second := cost(b, read), cost(b, read); first == 0 || (second == 0) != kept {
			t.Errorf("%d frames cost the drives %d bytes, and then %d", frames, first, second)
		}
	}
}

func TestOnlyAChunkThatIsReadAgainIsReadWider(t *testing.T) {
	const frames, length = 64, 8 << 10
	b := chunkstest.New(t, enginetest.Options{})
	buf, err := b.Buffers.Get(t.Context(), frames*length)
	b.Must(err)
	defer buf.Release()
	data := chunks.Data{Buffer: buf, Plain: 1 << 20}
	for i := range frames {
		buf.Bytes()[i*length], data.Lengths = byte(i), append(data.Lengths, length)
	}
	pending, err := b.Chunks.Write(t.Context(), data, chunks.Placement{})
	b.Must(err)
	defer pending.Release()
	c, err := b.Chunks.Open(t.Context(), pending.ID())
	b.Must(err)
	for _, step := range []struct{ frame, cost int }{{10, length}, {20, 48 << 10}, {25, 0}, {63, 48 << 10}, {58, 0}, {19, 48 << 10}, {14, 0}, {11, 3 * length}} {
		read := cost(b, func() {
			got, err := b.Chunks.Read(t.Context(), c, step.frame, 1, buf)
			if b.Must(err); got[0] != byte(step.frame) {
				t.Errorf("frame %d was served for %d", got[0], step.frame)
			}
		})
		if read != step.cost {
			t.Errorf("frame %d cost the drives %d bytes, not %d", step.frame, read, step.cost)
		}
	}
}

func TestKeptFramesMakeWayForClients(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{})
	budget := b.Buffers.Stats().Budget
	var written []chunkstest.Chunk
	for range budget*3/2/(4<<20) + 1 {
		written = append(written, b.Put(4<<20)...)
	}
	for _, c := range written {
		for i := range c.Frames() {
			b.Must(b.ReadFrames(c, i, 1))
		}
	}
	if s := b.Buffers.Stats(); s.Borrowed < budget*3/4 || s.Borrowed+s.Idle > budget || s.InUse != 0 {
		t.Fatalf("after more was read than fits, the buffers are %+v", s)
	}
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			for range 1000 {
				c := written[rand.IntN(len(written))]
				if err := b.ReadFrames(c, rand.IntN(c.Frames()-1), 2); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for range 10 {
		most, err := b.Buffers.Get(t.Context(), int(budget/4*3))
		b.Must(err)
		most.Release()
	}
	readers.Wait()
}
