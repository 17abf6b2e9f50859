package content

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content/frame"
)

// edgesOf returns the offsets on and beside each multiple of step from origin, inside size.
func edgesOf(origin, step, size int) (edges []int) {
	for at := origin; at <= size; at += step {
		edges = append(edges, max(at-1, 0), at, min(at+1, size))
	}
	return edges
}

func TestEverySizeAndFormatReadsBack(t *testing.T) {
	r := newRig(t)
	sealings := []Sealing{{}, MasterSealing(), CustomerSealing([32]byte{1})}
	sizes := []int{0, 1, 4096, 4113, frame.Size - 1, frame.Size, frame.Size + 1, spareSize, spareSize + 1, 300_000}
	for method := frame.Off; method <= frame.Small; method++ {
		r.SetCompression(method)
		for i, sealing := range sealings {
			for _, size := range sizes {
				want, digest := mixed(uint64(size+i), size), md5.New()
				announced := []int64{int64(size), UnknownSize}[(size+i)%2]
				source := iotest.DataErrReader(bytes.NewReader(want))
				staged, err := r.Ingest(t.Context(), source, announced, Options{Sealing: sealing}, digest)
				must(t, err)
				if sum := md5.Sum(want); !bytes.Equal(digest.Sum(nil), sum[:]) {
					t.Fatalf("the hash missed some of %d bytes", size)
				}
				r.publish("a", staged)
				r.expect(r.pin("a"), want, sealing)
			}
		}
	}
}

func TestRangesAtEveryFrameChunkAndPartEdge(t *testing.T) {
	r := newRig(t)
	var want []byte
	var pieces []Piece
	var edges []int
	for i, size := range []int{maxChunkSize + frame.Size + 7, 100, 5*frame.Size - 3, 70_000} {
		data, skip := mixed(uint64(i), size), i*11
		r.put("part", data, []Sealing{{}, MasterSealing()}[i%2])
		pieces = append(pieces, Piece{r.pin("part"), int64(skip), int64(size - skip)})
		edges = append(edges, edgesOf(len(want)-skip, frame.Size, len(want)+size-skip)...)
		edges = append(edges, len(want), len(want)+1)
		want = append(want, data[skip:]...)
	}
	before := r.driveStats().WrittenBytes
	staged, err := r.Compose(t.Context(), pieces)
	must(t, err)
	r.publish("whole", staged)
	if written := r.driveStats().WrittenBytes - before; written > 64<<10 {
		t.Errorf("joining the parts wrote %d bytes", written)
	}
	whole, random := r.pin("whole"), rand.New(rand.NewPCG(1, 2))
	for _, edge := range edges {
		edge = max(edge, 0)
		length := []int{1, 2, 5000, frame.Size + 1}[random.IntN(4)]
		r.expectRange(whole, want, edge, min(edge+length, len(want)), Sealing{})
		r.expectRange(whole, want, max(edge-length, 0), edge, Sealing{})
	}
	r.expect(whole, want, Sealing{})
	if err := whole.Send(t.Context(), io.Discard, 1, whole.Size(), Sealing{}); !errors.Is(err, fault.InvalidRange) {
		t.Errorf("a range past the end gave %v", err)
	}
}

func TestSmallRangeOfAGibibyteReadsOnlyItsFrames(t *testing.T) {
	for name, sealing := range map[string]Sealing{"plain": {}, "encrypted": MasterSealing()} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			data := mixed(1, maxChunkSize)
			r.put("part", data, sealing)
			part := Piece{r.pin("part"), 0, maxChunkSize}
			r.publish("huge", r.repeat(part, 256))
			huge, random := r.pin("huge"), rand.New(rand.NewPCG(3, 4))
			for i := range 100 {
				at := random.Int64N(1<<30/frame.Size-1)*frame.Size + []int64{0, frame.Size - 2048}[i%2]
				var got bytes.Buffer
				before := r.driveStats().ReadBytes
				if i%4 < 2 {
					got.Write(make([]byte, 4096))
					_, err := huge.ReadAt(t.Context(), got.Bytes(), at, Sealing{})
					must(t, err)
				} else {
					must(t, huge.Send(t.Context(), &got, at, 4096, Sealing{}))
				}
				if read := r.driveStats().ReadBytes - before; read == 0 && i == 0 || read > 96<<10 {
					t.Fatalf("4 KiB at %d read %d bytes from the drives", at, read)
				}
				if want := data[at%maxChunkSize:]; !bytes.HasPrefix(got.Bytes(), want[:min(len(want), 4096)]) {
					t.Fatalf("wrong bytes at %d", at)
				}
			}
		})
	}
}

func TestSequentialReadsArePrefetchedOnce(t *testing.T) {
	const step = 128 << 10
	r := newRig(t)
	r.aheadIdle = time.Hour
	want := noise(1, 3<<20)
	r.put("a", want, Sealing{})
	p, got := r.pin("a"), make([]byte, len(want))
	before := r.driveStats()
	for i := range len(want) / step {
		if i >= 8 {
			i ^= 1 // as a kernel's reads overtake each other
		}
		_, err := p.ReadAt(t.Context(), got[i*step:][:step], int64(i*step), Sealing{})
		must(t, err)
	}
	after := r.driveStats()
	if !bytes.Equal(got, want) {
		t.Fatal("wrong bytes")
	}
	if reads, read := after.Reads-before.Reads, after.ReadBytes-before.ReadBytes; reads > 12 || read > 3<<20+step {
		t.Errorf("24 calls for 3 MiB made %d reads of %d bytes", reads, read)
	}
	r.releasePins()
	r.aheadIdle = time.Millisecond
	_, err := r.pin("a").ReadAt(t.Context(), got[:step], 0, Sealing{})
	must(t, err)
	for deadline := time.Now().Add(time.Minute); r.memory.leased.Load() > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("a reader that has stopped keeps what was read ahead")
		}
	}
}

func TestTinyBodiesTouchOnlyTheJournal(t *testing.T) {
	r := newRig(t)
	for _, data := range [][]byte{noise(1, 4096), bytes.Repeat([]byte("compressible "), 2000)} {
		r.put("tiny", data, MasterSealing())
		before := r.driveStats().Reads
		r.expect(r.pin("tiny"), data, Sealing{})
		if r.chunkCount() != 0 || r.driveStats().Reads != before {
			t.Errorf("%d bytes didn't stay in their record", len(data))
		}
	}
}

func TestDamagedInlineBodyIsNeverServed(t *testing.T) {
	r := newRig(t)
	r.put("a", noise(1, 100), Sealing{})
	c := r.pin("a").Content()
	for i := range c.body {
		damaged := c.Clone()
		damaged.body[i] ^= 0x80
		p := Pinned{store: r.Store, content: damaged}
		if err := p.Send(t.Context(), io.Discard, 0, 100, Sealing{}); !errors.Is(err, fault.Damaged) {
			t.Errorf("damage to byte %d gave %v", i, err)
		}
	}
}

func TestFailedStreamLeavesNothing(t *testing.T) {
	r := newRig(t)
	broken, data := errors.New("bad signature"), noise(1, maxChunkSize+5)
	size := int64(len(data))
	for i, c := range []struct {
		end  error
		size int64
		want error
	}{{broken, size, broken}, {io.EOF, size + 1, io.ErrUnexpectedEOF}, {io.EOF, size - 1, fault.InvalidArgument}} {
		source := io.MultiReader(bytes.NewReader(data), iotest.ErrReader(c.end))
		if _, err := r.Ingest(t.Context(), source, c.size, Options{}); !errors.Is(err, c.want) {
			t.Errorf("case %d gave %v, want %v", i, err, c.want)
		}
	}
}

func TestFullPoolRefusesAndCanBeEmptied(t *testing.T) {
	r := newRigOf(t, smallDrives, budget)
	data := noise(1, maxChunkSize)
	var err error
	for i := 0; err == nil; i++ {
		var staged *Staged
		if staged, err = r.Ingest(t.Context(), bytes.NewReader(data), maxChunkSize, Options{}); err == nil {
			r.publish(fmt.Sprint(i), staged)
		}
	}
	if !errors.Is(err, fault.Full) {
		t.Fatal(err)
	}
	d := r.NewDraft(nil, Options{})
	defer d.Close()
	must(t, d.WriteAt(t.Context(), data, 0))
	if _, err := r.save(d, "draft"); !errors.Is(err, fault.Full) {
		t.Fatalf("saving into a full pool gave %v", err)
	}
	r.remove("0")
	r.remove("1")
	_, err = r.save(d, "draft")
	must(t, err)
	r.expect(r.pin("draft"), data, Sealing{})
}

func TestALargeDownloadReadsNoMoreWithoutTwoDrives(t *testing.T) {
	r := newRigOf(t, largeDrives, 512<<20)
	want := noise(1, 2*maxChunkSize)
	r.put("large", want, MasterSealing())
	drives := r.engine.Pool.Drives()
	for _, d := range drives[:2] {
		r.engine.Pool.Fault(d.ID(), io.ErrClosedPipe)
	}
	must(t, r.engine.Repair.WaitIdle(t.Context()))
	read := func() (n int) {
		for _, d := range drives[2:] {
			n += int(d.Stats().ReadBytes)
		}
		return n
	}
	var got bytes.Buffer
	before := read()
	must(t, r.pin("large").Send(t.Context(), &got, 0, int64(len(want)), Sealing{}))
	if n := read() - before; !bytes.Equal(got.Bytes(), want) || n > len(want)*11/10 {
		t.Errorf("%d bytes were read for %d, or they are wrong", n, len(want))
	}
}
