package content

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
)

const benchSize = 32 << 20

// newBench is a rig on six image files, 4+2.
func newBench(b *testing.B) *rig {
	config := engine.Config{StateDir: b.TempDir()}
	format := pool.FormatOptions{Intake: pool.Intake{ImageSize: 1 << 30}, Parity: 2}
	for i := range 6 {
		config.Paths = append(config.Paths, filepath.Join(config.StateDir, fmt.Sprint(i, ".img")))
		format.Drives = append(format.Drives, pool.NewDrive{Path: config.Paths[i]})
	}
	_, err := engine.Format(b.Context(), config.Drives, format)
	must(b, err)
	e, err := engine.Open(b.Context(), config)
	must(b, err)
	b.Cleanup(func() { must(b, e.Close()) })
	r := &rig{t: b, budget: 2 * budget, master: keyring.Keys{keyring.NewKey()}}
	r.start(e)
	b.ReportAllocs()
	return r
}

func eachBody(b *testing.B, bench func(b *testing.B, r *rig, data []byte, sealing Sealing)) {
	for _, c := range []struct {
		name    string
		data    []byte
		sealing Sealing
	}{
		{"1KiB", noise(1, 1<<10), Sealing{}}, {"64KiB", noise(1, 64<<10), Sealing{}}, {"32MiB", noise(1, benchSize), Sealing{}},
		{"32MiB-text", text(1, benchSize), Sealing{}}, {"32MiB-encrypted", noise(1, benchSize), MasterSealing()},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.SetBytes(int64(len(c.data)))
			bench(b, newBench(b), c.data, c.sealing)
		})
	}
}

func BenchmarkIngest(b *testing.B) {
	eachBody(b, func(b *testing.B, r *rig, data []byte, sealing Sealing) {
		for b.Loop() {
			staged, err := r.Ingest(b.Context(), bytes.NewReader(data), int64(len(data)), Options{Sealing: sealing}, md5.New())
			must(b, err)
			staged.Discard()
		}
	})
}

func BenchmarkSend(b *testing.B) {
	eachBody(b, func(b *testing.B, r *rig, data []byte, sealing Sealing) {
		r.put("a", data, sealing)
		p := r.pin("a")
		for b.Loop() {
			must(b, p.Send(b.Context(), io.Discard, 0, p.Size(), sealing))
		}
	})
}

func BenchmarkRange4KiBOfText(b *testing.B) {
	r := newBench(b)
	r.put("a", text(1, benchSize), Sealing{})
	r.publish("a", r.repeat(Piece{r.pin("a"), 0, benchSize}, 32))
	p := r.pin("a")
	for b.Loop() {
		must(b, p.Send(b.Context(), io.Discard, rand.Int64N(p.Size()-4096), 4096, Sealing{}))
	}
}

func BenchmarkSequentialReadAt(b *testing.B) {
	r, dst := newBench(b), make([]byte, 128<<10)
	r.put("a", noise(1, 4*benchSize), Sealing{})
	p, at := r.pin("a"), int64(0)
	b.SetBytes(int64(len(dst)))
	for b.Loop() {
		n, err := p.ReadAt(b.Context(), dst, at, Sealing{})
		must(b, err)
		at = (at + int64(n)) % p.Size()
	}
}

func BenchmarkDraftSequentialWrite(b *testing.B) {
	r, data := newBench(b), noise(1, 1<<20)
	b.SetBytes(4 * benchSize)
	for b.Loop() {
		d := r.NewDraft(nil, Options{})
		for d.Size() < 4*benchSize {
			must(b, d.WriteAt(b.Context(), data, d.Size()))
		}
		_, err := r.save(d, "a")
		must(b, err)
		d.Close()
	}
}

func BenchmarkDraftRandomWriteAndSave(b *testing.B) {
	r, page := newBench(b), noise(2, 4096)
	r.put("a", noise(1, benchSize), Sealing{})
	r.publish("a", r.repeat(Piece{r.pin("a"), 0, benchSize}, 32))
	d := r.NewDraft(r.pin("a").Clone(), Options{})
	defer d.Close()
	r.releasePins()
	for b.Loop() {
		must(b, d.WriteAt(b.Context(), page, rand.Int64N(d.Size()/4096)*4096))
		_, err := r.save(d, "a")
		must(b, err)
	}
}
