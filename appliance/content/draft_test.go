package content

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// fileModel is a file as bytes, with a 1 in written for each that isn't in a hole.
type fileModel struct{ data, written []byte }

func (m *fileModel) resize(size int) {
	fit := func(b []byte) []byte { return append(b[:min(size, len(b))], make([]byte, max(size-len(b), 0))...) }
	m.data, m.written = fit(m.data), fit(m.written)
}

func (m *fileModel) lay(at int, data, written []byte) {
	m.resize(max(len(m.data), at+len(data)))
	copy(m.data[at:], data)
	copy(m.written[at:], written)
}

func (m *fileModel) clone() fileModel { return fileModel{bytes.Clone(m.data), bytes.Clone(m.written)} }

func (m *fileModel) seek(at int, written byte) int64 {
	if at >= len(m.data) {
		return -1
	}
	if i := bytes.IndexByte(m.written[at:], written); i >= 0 {
		return int64(at + i)
	}
	return []int64{int64(len(m.data)), -1}[written]
}

func TestDraftAgreesWithAModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { compareDraft(t, seed) })
	}
}

func compareDraft(t *testing.T, seed uint64) {
	const span = 600_000
	r, ctx := newRigOf(t, largeDrives, []int64{budget, 3 << 20}[seed%2]), t.Context()
	random, source, ones := rand.New(rand.NewPCG(seed, 0)), mixed(seed, span), bytes.Repeat([]byte{1}, span)
	options := Options{Sealing: []Sealing{{}, MasterSealing()}[seed/2]}
	d := r.NewDraft(nil, options)
	defer func() { d.Close() }()
	var model, oldModel, copyModel fileModel
	old := &Pinned{store: r.Store}
	for step := range 300 {
		at := random.IntN(span)
		if random.IntN(3) == 0 {
			at = max(at/frame.Size*frame.Size+random.IntN(3)-1, 0)
		}
		n := 1 + random.IntN([]int{10, 300, 5000, 5000, 9000, 150_000}[random.IntN(6)])
		switch op := random.IntN(100); {
		case op < 50:
			data := source[random.IntN(span-n):][:n]
			must(t, d.WriteAt(ctx, data, int64(at)))
			model.lay(at, data, ones[:n])
		case op < 58:
			must(t, d.Punch(ctx, int64(at), int64(n)))
			if n = min(n, len(model.data)-at); n > 0 {
				model.lay(at, make([]byte, n), make([]byte, n))
			}
		case op < 60:
			size := []int{0, at, span - n, span + n}[random.IntN(4)]
			must(t, d.Truncate(ctx, int64(size)))
			model.resize(size)
		case op < 65 && n <= len(oldModel.data):
			from := random.IntN(len(oldModel.data) - n + 1)
			must(t, d.CloneRange(ctx, int64(at), Piece{old, int64(from), int64(n)}))
			model.lay(at, oldModel.data[from:][:n], oldModel.written[from:][:n])
		case op < 67:
			r.expect(old, oldModel.data, Sealing{})
			old.Release()
			var err error
			old, err = d.Pin(ctx)
			must(t, err)
			oldModel = model.clone()
		case op < 80:
			_, err := r.save(d, "file")
			must(t, err)
			if got, want := d.Allocated(), bytes.Count(model.written, []byte{1}); got != int64(want) || d.Dirty() {
				t.Fatalf("step %d: %d bytes are allocated, want %d", step, got, want)
			}
			switch op {
			case 70:
				r.expect(r.pin("copy"), copyModel.data, Sealing{})
				r.publish("copy", r.repeat(Piece{r.pin("file"), 0, d.Size()}, 1))
				copyModel = model.clone()
			case 71:
				d.Close()
				d = r.NewDraft(r.pin("file").Clone(), options)
			case 72:
				r.expect(r.pin("file"), model.data, Sealing{})
				must(t, r.check())
			}
			r.releasePins()
			must(t, r.Reap(ctx))
		default:
			got := bytes.Repeat([]byte{0xee}, n)
			read, err := d.ReadAt(ctx, got, int64(at))
			must(t, err)
			if want := model.data[min(at, len(model.data)):min(at+n, len(model.data))]; !bytes.Equal(got[:read], want) {
				t.Fatalf("step %d: %d bytes at %d differ", step, n, at)
			}
			data, hole := found(d.SeekData(ctx, int64(at))), found(d.SeekHole(ctx, int64(at)))
			if data != model.seek(at, 1) || hole != model.seek(at, 0) {
				t.Fatalf("step %d: from %d, data is at %d and a hole at %d", step, at, data, hole)
			}
		}
	}
	_, err := r.save(d, "file")
	must(t, err)
	r.expect(r.pin("file"), model.data, Sealing{})
	r.expect(r.pin("copy"), copyModel.data, Sealing{})
	r.expect(old, oldModel.data, Sealing{})
	old.Release()
}

func found(offset int64, err error) int64 {
	if errors.Is(err, fault.NoData) {
		return -1
	}
	return offset
}

func TestSmallWriteToAHugeFileCostsWhatItWrites(t *testing.T) {
	r := newRig(t)
	r.put("part", noise(1, 1<<20), Sealing{})
	r.publish("file", r.repeat(Piece{r.pin("part"), 0, 1 << 20}, 4096))
	d := r.NewDraft(r.pin("file").Clone(), Options{})
	defer d.Close()
	r.releasePins()
	for i := range int64(20) {
		before := r.driveStats()
		must(t, d.WriteAt(t.Context(), noise(2, 4096), i*200_000_001))
		_, err := r.save(d, "file")
		must(t, err)
		after := r.driveStats()
		if written := after.WrittenBytes - before.WrittenBytes; written > 3*8192 || after.Reads != before.Reads {
			t.Fatalf("saving 4 KiB wrote %d bytes and made %d reads", written, after.Reads-before.Reads)
		}
	}
	must(t, d.Truncate(t.Context(), 5000))
	_, err := r.save(d, "file")
	must(t, err)
	r.expect(r.pin("file"), slices.Concat(noise(2, 4096), noise(1, 1<<20)[4096:5000]), Sealing{})
}

func TestFailedSaveChangesNothing(t *testing.T) {
	r := newRig(t)
	part := noise(1, 5000)
	r.put("part", part, Sealing{})
	r.publish("file", r.repeat(Piece{r.pin("part"), 0, 5000}, 40))
	d := r.NewDraft(r.pin("file").Clone(), Options{})
	defer d.Close()
	r.releasePins()
	want, patch := bytes.Repeat(part, 40), noise(2, 20_000)
	must(t, d.WriteAt(t.Context(), patch, 7))
	err := d.Save(t.Context(), func(c *Change) error {
		return r.db.Update(func(tx *store.Tx) error {
			_, err := c.Begin(tx)
			return errors.Join(err, fault.Quota)
		})
	})
	if !errors.Is(err, fault.Quota) || !d.Dirty() {
		t.Fatalf("Save gave %v", err)
	}
	r.expect(r.pin("file"), want, Sealing{})
	r.releasePins()
	_, err = r.save(d, "file")
	must(t, err)
	copy(want[7:], patch)
	r.expect(r.pin("file"), want, Sealing{})
}

func TestDraftKnowsItsMD5OnlyIfWrittenFromStartToEnd(t *testing.T) {
	const save = -1
	r, data := newRig(t), mixed(1, 5<<20)
	for name, c := range map[string]struct {
		writes [][2]int
		known  bool
	}{
		"empty":               {nil, true},
		"in order":            {[][2]int{{0, 10}, {10, 70_000}, {save}, {70_000, 90_000}}, true},
		"overtaking":          {[][2]int{{0, 3 << 20}, {4 << 20, 5 << 20}, {3 << 20, 4 << 20}}, true},
		"last page again":     {[][2]int{{0, 5000}, {save}, {4096, 6000}, {save}, {4096, 9000}}, true},
		"rewritten when sent": {[][2]int{{0, 9000}, {save}, {10, 20}}, false},
		"a gap":               {[][2]int{{0, 10}, {20, 30}}, false},
	} {
		d := r.NewDraft(nil, Options{})
		var sum *[md5.Size]byte
		for _, w := range append(c.writes, [2]int{save}) {
			var err error
			if w[0] == save {
				sum, err = r.save(d, "file")
			} else {
				err = d.WriteAt(t.Context(), data[w[0]:w[1]], int64(w[0]))
			}
			must(t, err)
		}
		if (sum != nil) != c.known || c.known && *sum != md5.Sum(data[:d.Size()]) {
			t.Fatalf("%s: the MD5 is %x", name, sum)
		}
		if c.known {
			r.expect(r.pin("file"), data[:d.Size()], Sealing{})
		}
		d.Close()
	}
}

func TestDefragmentingRestoresSpaceAndLongExtents(t *testing.T) {
	for name, c := range map[string]struct{ size, writes, length, stride int }{
		"more small writes than an overlay holds": {2 << 20, maxOverlay + 50, 300, 900},
		"mostly dead chunks":                      {maxChunkSize, 1, 3 << 20, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			want, patch := noise(1, c.size), noise(2, c.length+c.writes)
			r.put("file", want, Sealing{})
			fresh := r.storedBytes()
			d := r.NewDraft(r.pin("file").Clone(), Options{})
			for i := range c.writes {
				must(t, d.WriteAt(t.Context(), patch[i:][:c.length], int64(i*c.stride)))
				copy(want[i*c.stride:], patch[i:][:c.length])
			}
			_, err := r.save(d, "file")
			must(t, err)
			d.Close()
			if !r.pin("file").Content().Fragmented() {
				t.Fatal("the file isn't said to be fragmented")
			}
			staged, err := r.pin("file").Defragment(t.Context(), Options{})
			must(t, err)
			r.publish("file", staged)
			r.releasePins()
			must(t, r.Reap(t.Context()))
			file := r.pin("file")
			r.expect(file, want, Sealing{})
			again, err := file.Defragment(t.Context(), Options{})
			must(t, err)
			if stored := r.storedBytes(); again != nil || file.Content().form != formShort || stored > fresh*11/10 {
				t.Errorf("it takes %d bytes against a fresh %d, in form %d", stored, fresh, file.Content().form)
			}
		})
	}
}
