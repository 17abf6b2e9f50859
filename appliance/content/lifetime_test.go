package content

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func TestBytesLiveAsLongAsACopyOrAReader(t *testing.T) {
	for name, extents := range map[string]int{"short": 2, "long": 2*mapBatch + 1} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			part := noise(1, 9000)
			r.put("part", part, Sealing{})
			r.publish("a", r.repeat(Piece{r.pin("part"), 0, 100}, extents))
			r.publish("b", r.repeat(Piece{r.pin("a"), 0, int64(100 * extents)}, 1))
			if !r.pin("a").Content().Equal(r.pin("b").Content()) {
				t.Error("a copy has a map of its own")
			}
			reader := r.pin("b").Clone()
			r.releasePins()
			for _, name := range []string{"part", "a", "b"} {
				r.remove(name)
				must(t, r.Reap(t.Context()))
				must(t, r.check())
			}
			r.expect(reader, bytes.Repeat(part[:100], extents), Sealing{})
			reader.Release()
			must(t, r.Reap(t.Context()))
			if r.chunkCount() != 0 {
				t.Error("the chunk outlived its last reader")
			}
		})
	}
}

func TestCrashSweepsWhatWasStaged(t *testing.T) {
	r := newRig(t)
	kept := noise(1, 50_000)
	r.put("kept", kept, MasterSealing())
	part, err := r.Ingest(t.Context(), bytes.NewReader(noise(2, 9000)), 9000, Options{})
	must(t, err)
	r.repeat(Piece{part.Pin(), 0, 9000}, mapBatch+5)
	must(t, r.db.Sync())
	r.crash()
	must(t, r.check())
	if n := r.chunkCount(); n != 2 {
		t.Fatalf("%d chunks came back, want the kept and the staged one", n)
	}
	must(t, r.Reap(t.Context()))
	if r.chunkCount() != 1 {
		t.Error("the staged chunk wasn't swept")
	}
	r.expect(r.pin("kept"), kept, Sealing{})
}

func TestReadersRacingWithOverwritesSeeWholeVersions(t *testing.T) {
	r := newRig(t)
	r.SetCompression(0)
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()
	r.put("a", make([]byte, 9000), Sealing{})
	group.Go(func() { r.Run(ctx) })
	for range 3 {
		group.Go(func() {
			for range 200 {
				var got bytes.Buffer
				p, err := r.open("a")
				if err == nil {
					err = p.Send(t.Context(), &got, 0, 9000, Sealing{})
				}
				p.Release()
				if err != nil || bytes.Count(got.Bytes(), got.Bytes()[:1]) != 9000 {
					t.Errorf("a reader got mixed bytes or %v", err)
					return
				}
			}
		})
	}
	for i := range 100 {
		r.put("a", bytes.Repeat([]byte{byte(i)}, 9000), Sealing{})
	}
}

func TestViewFromBeforeADropCannotPin(t *testing.T) {
	r := newRig(t)
	r.put("a", noise(1, 9000), Sealing{})
	err := r.db.View(func(tx *store.Tx) error {
		c, err := recordOf(tx, "a")
		must(t, err)
		r.remove("a")
		_, err = r.Pin(tx, c)
		return err
	})
	if !errors.Is(err, ErrMoved) {
		t.Fatalf("Pin gave %v", err)
	}
}

// stalled is a client that says when it is first called on, and then waits.
type stalled struct {
	arrived func()
	resume  chan struct{}
}

func (s stalled) Read([]byte) (int, error) {
	s.arrived()
	<-s.resume
	return 0, io.EOF
}

func (s stalled) Write(p []byte) (int, error) {
	s.arrived()
	<-s.resume
	return len(p), nil
}

func TestAThousandStalledClientsStarveNobody(t *testing.T) {
	const clients = 1000
	r := newRigOf(t, largeDrives, 16<<20)
	data := mixed(1, 1<<20)
	r.put("a", data, Sealing{})
	source, resume := r.pin("a"), make(chan struct{})
	var arrived, ended sync.WaitGroup
	arrived.Add(clients + clients/20)
	for i := range clients {
		ended.Go(func() {
			client := io.MultiReader(stalled{arrived.Done, resume}, bytes.NewReader(data[i:][:5000]))
			staged, err := r.Ingest(t.Context(), client, UnknownSize, Options{})
			if err != nil || staged.Size() != 5000 {
				t.Errorf("upload %d: %v", i, err)
			}
			staged.Discard()
		})
		if i%20 == 0 {
			ended.Go(func() {
				if err := source.Send(t.Context(), stalled{sync.OnceFunc(arrived.Done), resume}, 0, 200_000, Sealing{}); err != nil {
					t.Errorf("download %d: %v", i, err)
				}
			})
		}
	}
	arrived.Wait()
	if stats := r.memory.pool.Stats(); stats.InUse > stats.Budget*6/10 {
		t.Errorf("stalled clients hold %d bytes of %d", stats.InUse, stats.Budget)
	}
	r.put("b", data, Sealing{})
	r.expect(r.pin("b"), data, Sealing{})
	close(resume)
	ended.Wait()
}

func TestCheckerFindsPlantedFaults(t *testing.T) {
	r := newRig(t)
	r.put("part", noise(1, 9000), Sealing{})
	r.publish("long", r.repeat(Piece{r.pin("part"), 0, 9000}, 40))
	m, err := r.pin("long").Content().longMap()
	must(t, err)
	var chunk chunks.ID
	must(t, r.pin("part").EachChunk(func(id chunks.ID) error {
		chunk = id
		return nil
	}))
	for want, plant := range map[string]func(*store.Tx){
		"records 42 references, but has 41": func(tx *store.Tx) { must(t, r.chunks.Ref(tx, chunk, 1)) },
		"records 1 holders, but has 0":      func(tx *store.Tx) { tx.Delete(recordKey("long")) },
		"either held or garbage":            func(tx *store.Tx) { tx.Add(garbageKey(m.id, garbageMap), 1) },
		"don't add up":                      func(tx *store.Tx) { tx.Delete(extentKey(m.id, 9000)) },
		"misplaced":                         func(tx *store.Tx) { putExtent(tx, m.id, extent{length: 5, runSize: 5, chunk: chunk}) },
		"has no record":                     func(tx *store.Tx) { tx.Delete(table.Chunks.Key(uint64(chunk))) },
	} {
		err := r.db.UpdateNoWait(func(tx *store.Tx) error {
			plant(tx)
			return r.checkIn(tx)
		})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the checker said %v, want %q", err, want)
		}
	}
}

func TestDroppingNeverMakesATransactionTooLarge(t *testing.T) {
	r := newRig(t)
	r.put("doomed", noise(1, 300_000), Sealing{})
	ballast := func(i byte) []byte { return []byte{0xf0, i} }
	must(t, r.db.Update(func(tx *store.Tx) error {
		for i := range byte(3) { // as the free maps of many splintered regions would
			tx.Put(ballast(i), make([]byte, store.MaxTransactionBytes/3-40))
		}
		return r.replace(tx, "doomed", nil)
	}))
	must(t, r.Reap(t.Context()))
	if r.chunkCount() != 0 {
		t.Error("the chunk was never freed")
	}
}

func TestMapThatOutgrowsATransactionIsStoredInSeveral(t *testing.T) {
	const extents = 600
	r := newRig(t)
	page := noise(1, 4096)
	r.put("page", page, Sealing{})
	r.publish("a", r.repeat(Piece{r.pin("page"), 0, 4096}, extents))
	r.publish("b", r.repeat(Piece{r.pin("page"), 0, 1}, 2))
	d := r.NewDraft(r.pin("b").Clone(), Options{})
	defer d.Close()
	for range 2 { // onto a short content, and then onto a map of the draft's own
		must(t, d.CloneRange(t.Context(), 0, Piece{r.pin("a"), 0, extents * 4096}))
		_, err := r.save(d, "b")
		must(t, err)
	}
	r.expect(r.pin("b"), bytes.Repeat(page, extents), Sealing{})
}
