// Package chunkstest writes chunks whose bytes a test can work out again, and damages them.
package chunkstest

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/stripe"
)

// FrameLength is the length of every frame but a chunk's last. It puts their edges inside blocks.
const FrameLength = 32<<10 + 16

// patience bounds a wait for background work, on the slowest of machines.
const patience = time.Minute

// Bench is an engine on simulated drives.
type Bench struct {
	*engine.Engine
	Setup *enginetest.Pool
	t     testing.TB
	noise []byte
}

// Chunk is a chunk that a Bench has written.
type Chunk struct {
	ID    chunks.ID
	Bytes []byte
}

// New formats and opens a pool.
func New(t testing.TB, options enginetest.Options) *Bench {
	t.Helper()
	b := &Bench{Setup: enginetest.Format(t, options), t: t, noise: make([]byte, 2*chunks.MaxSize)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.noise)
	b.Engine = b.Setup.Open(t)
	return b
}

// Restart cuts the power, calls each of meanwhile, and opens the pool again.
func (b *Bench) Restart(meanwhile ...func()) {
	b.t.Helper()
	b.Setup.Crash(b.Engine)
	for _, f := range meanwhile {
		f()
	}
	b.Engine = b.Setup.Open(b.t)
}

// Must ends the test if err isn't nil.
func (b *Bench) Must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// Write writes a chunk of size bytes without committing it.
func (b *Bench) Write(size int, p chunks.Placement) (*chunks.Pending, Chunk, error) {
	buf, err := b.Buffers.Get(b.t.Context(), size)
	if err != nil {
		return nil, Chunk{}, err
	}
	defer buf.Release()
	want := b.noise[b.Store.NewID()*7919%chunks.MaxSize:][:size]
	copy(buf.Bytes(), want)
	data := chunks.Data{Buffer: buf, Header: []byte("header"), Plain: 2 * size}
	for left := size; left > 0; left -= FrameLength {
		data.Lengths = append(data.Lengths, uint32(min(left, FrameLength)))
	}
	pending, err := b.Chunks.Write(b.t.Context(), data, p)
	if err != nil {
		return nil, Chunk{}, err
	}
	return pending, Chunk{pending.ID(), want}, nil
}

// TryPut writes a chunk and commits it with one reference.
func (b *Bench) TryPut(size int, p chunks.Placement) (Chunk, error) {
	pending, c, err := b.Write(size, p)
	if err != nil {
		return Chunk{}, err
	}
	defer pending.Release()
	return c, b.Store.Update(func(tx *store.Tx) error { return pending.Commit(tx, 1) })
}

// Put commits a chunk of each size, in the default placement.
func (b *Bench) Put(sizes ...int) (written []Chunk) {
	b.t.Helper()
	for _, size := range sizes {
		c, err := b.TryPut(size, chunks.Placement{})
		b.Must(err)
		written = append(written, c)
	}
	return written
}

// Ref changes a chunk's references.
func (b *Bench) Ref(c Chunk, delta int64) error {
	return b.Store.Update(func(tx *store.Tx) error { return b.Chunks.Ref(tx, c.ID, delta) })
}

// ReadFrames reads some frames, and fails if their bytes are wrong.
func (b *Bench) ReadFrames(c Chunk, first, count int) error {
	ctx := context.Background()
	opened, err := b.Chunks.Open(ctx, c.ID)
	if err != nil {
		return err
	}
	buf, err := b.Buffers.Get(ctx, opened.Room(first, count))
	if err != nil {
		return err
	}
	defer buf.Release()
	got, err := b.Chunks.Read(ctx, opened, first, count, buf)
	if err == nil && !bytes.Equal(got, c.Bytes[first*FrameLength:min(len(c.Bytes), (first+count)*FrameLength)]) {
		return fmt.Errorf("chunk %d was served wrong, in %d frames from %d on", c.ID, count, first)
	}
	return err
}

// Frames returns the number of the chunk's frames.
func (c Chunk) Frames() int { return (len(c.Bytes) + FrameLength - 1) / FrameLength }

// Read is ReadFrames for the whole chunk.
func (b *Bench) Read(c Chunk) error { return b.ReadFrames(c, 0, c.Frames()) }

// MustRead ends the test unless all the chunks read right.
func (b *Bench) MustRead(written ...Chunk) {
	b.t.Helper()
	for _, c := range written {
		b.Must(b.Read(c))
	}
}

// Stripe returns where a chunk lies now.
func (b *Bench) Stripe(c Chunk) stripe.Stripe {
	b.t.Helper()
	opened, err := b.Chunks.Open(b.t.Context(), c.ID)
	b.Must(err)
	return opened.Stripe()
}

// Shard returns the drive that holds a shard of a chunk, and the offset at which the shard starts.
func (b *Bench) Shard(c Chunk, i int) (*sim.Drive, int64) {
	b.t.Helper()
	shard := b.Stripe(c).Shards[i]
	return b.Setup.Machine.Drive(b.Pool.Drive(shard.Drive).Path()), shard.Extents[0].Offset
}

// Corrupt changes the byte at offset in each of some shards of a chunk.
func (b *Bench) Corrupt(c Chunk, offset int64, shards ...int) {
	b.t.Helper()
	for _, i := range shards {
		drive, start := b.Shard(c, i)
		drive.Corrupt(start+offset, 1)
	}
}

// Eventually waits for background work to make done true.
func (b *Bench) Eventually(what string, done func() bool) {
	b.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("gave up waiting until %s; the jobs are %+v", what, b.Repair.Jobs())
		}
	}
}

// MustNotLeak waits until the allocator counts exactly the space that the records and the journal own.
func (b *Bench) MustNotLeak() {
	b.t.Helper()
	b.Eventually("no space is leaked", func() bool {
		return b.Store.View(func(tx *store.Tx) error { return b.Chunks.CheckIdle(tx, b.Journal.Stripes()...) }) == nil
	})
}
