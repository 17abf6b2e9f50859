package chunks_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
)

const frameLength = 32 << 10

// onImages returns a 4+2 pool on sparse images in the temporary directory.
func onImages(b *testing.B) *engine.Engine {
	config := engine.Config{StateDir: b.TempDir(), RebuildAfter: time.Hour}
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: 4 << 30}, Parity: 2}
	for i := range 6 {
		path := filepath.Join(config.StateDir, fmt.Sprintf("d%d.img", i))
		config.Paths, options.Drives = append(config.Paths, path), append(options.Drives, pool.NewDrive{Path: path})
	}
	if _, err := engine.Format(b.Context(), config.Drives, options); err != nil {
		b.Fatal(err)
	}
	e, err := engine.Open(b.Context(), config)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = e.Close() })
	return e
}

// put commits a chunk, and in the same transaction drops the one that it replaces, if any.
func put(b *testing.B, e *engine.Engine, frames int, replaces chunks.ID) (chunks.ID, error) {
	buf, err := e.Buffers.Get(b.Context(), frames*frameLength)
	if err != nil {
		return 0, err
	}
	defer buf.Release()
	pending, err := e.Chunks.Write(b.Context(), chunks.Data{Buffer: buf, Lengths: slices.Repeat([]uint32{frameLength}, frames)}, chunks.Placement{})
	if err != nil {
		return 0, err
	}
	defer pending.Release()
	return pending.ID(), e.Store.Update(func(tx *store.Tx) error {
		if replaces == 0 {
			return pending.Commit(tx, 1)
		}
		return errors.Join(pending.Commit(tx, 1), e.Chunks.Ref(tx, replaces, -1))
	})
}

func eachSize(b *testing.B, run func(b *testing.B, e *engine.Engine, frames int)) {
	for _, frames := range []int{1, 2, 32, 128} {
		b.Run(fmt.Sprintf("%dKiB", frames*frameLength>>10), func(b *testing.B) {
			e := onImages(b)
			b.SetBytes(int64(frames * frameLength))
			b.SetParallelism(8)
			b.ReportAllocs()
			run(b, e, frames)
		})
	}
}

func BenchmarkReplace(b *testing.B) {
	eachSize(b, func(b *testing.B, e *engine.Engine, frames int) {
		b.ResetTimer()
		b.RunParallel(func(pb *testing.PB) {
			var id chunks.ID
			for pb.Next() {
				var err error
				if id, err = put(b, e, frames, id); err != nil {
					b.Error(err)
				}
			}
		})
	})
}

func BenchmarkRead(b *testing.B) { benchmarkRead(b, 0) }

func BenchmarkReadWithoutTwoDrives(b *testing.B) { benchmarkRead(b, 2) }

func benchmarkRead(b *testing.B, down int) {
	eachSize(b, func(b *testing.B, e *engine.Engine, frames int) {
		id, err := put(b, e, 128, 0)
		if err != nil {
			b.Fatal(err)
		}
		for _, d := range e.Pool.Drives()[:down] {
			e.Pool.Fault(d.ID(), errors.New("unplugged"))
		}
		b.ResetTimer()
		b.RunParallel(func(pb *testing.PB) {
			for first := 0; pb.Next(); first = (first + frames) % 128 {
				if err := read(b, e, id, first, frames); err != nil {
					b.Error(err)
				}
			}
		})
	})
}

func read(b *testing.B, e *engine.Engine, id chunks.ID, first, frames int) error {
	c, err := e.Chunks.Open(b.Context(), id)
	if err != nil {
		return err
	}
	buf, err := e.Buffers.Get(b.Context(), c.Room(first, frames))
	if err != nil {
		return err
	}
	defer buf.Release()
	_, err = e.Chunks.Read(b.Context(), c, first, frames, buf)
	return err
}
