package engine_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func key(i int) []byte { return fmt.Appendf(nil, "\xf0%08d", i) }

func value(i, size int) []byte { return bytes.Repeat(key(i), size/9+1)[:size] }

func put(e *engine.Engine, i, size int) error {
	return e.Store.Update(func(tx *store.Tx) error {
		tx.Put(key(i), value(i, size))
		return nil
	})
}

func wantValues(t *testing.T, e *engine.Engine, count, size int) {
	t.Helper()
	must(t, e.Store.View(func(tx *store.Tx) error {
		for i := range count {
			if got, err := tx.Get(key(i)); err != nil || !bytes.Equal(got, value(i, size)) {
				return errors.Join(fmt.Errorf("value %d is wrong", i), err)
			}
		}
		return nil
	}))
}

// onImages formats a 4+2 pool of image files.
func onImages(t testing.TB, mode host.Mode, size int64) engine.Config {
	t.Helper()
	folder := t.TempDir()
	config := engine.Config{Drives: engine.Drives{IO: mode}, StateDir: filepath.Join(folder, "state"), RebuildAfter: time.Hour}
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: size}, Drives: pooltest.Drives(6), Parity: 2}
	for i := range options.Drives {
		options.Drives[i].Path = filepath.Join(folder, options.Drives[i].Path)
		config.Paths = append(config.Paths, options.Drives[i].Path)
	}
	_, err := engine.Format(t.Context(), config.Drives, options)
	must(t, err)
	if _, err = engine.Format(t.Context(), config.Drives, options); !errors.Is(err, pool.ErrNotEmpty) {
		t.Fatalf("a second format: %v", err)
	}
	return config
}

func TestTwoImagesAndTheStateDirectoryCanGoAtOnce(t *testing.T) {
	const count, size = 120, 50_000
	config := onImages(t, host.Auto, 64<<20)
	e, err := engine.Open(t.Context(), config)
	must(t, err)
	for i := range count {
		must(t, put(e, i, size))
		if i == 20 {
			must(t, e.Store.Snapshot(t.Context()))
		}
	}
	must(t, errors.Join(e.Close(), os.RemoveAll(config.StateDir), os.Remove(config.Paths[0]), os.Remove(config.Paths[1])))

	e, err = engine.Open(t.Context(), config)
	must(t, err)
	defer e.Close()
	wantValues(t, e, count, size)
	must(t, put(e, count, size))
	if s := e.Status(); s.Health != pool.Degraded || s.Drives[0].State() != pool.Missing || s.Used < 20*size { // what follows the snapshot may still be in the ring
		t.Fatalf("%+v", s)
	}
	must(t, e.Check(t.Context()))
}

func TestSalvageServesWhatIsLeftAndTakesNothing(t *testing.T) {
	p := enginetest.Format(t, enginetest.Options{})
	e := p.Open(t)
	must(t, errors.Join(put(e, 0, 100), e.Close()))
	for _, path := range []string{"d1", "d2", "d3"} {
		p.Machine.Remove(path)
	}
	if _, err := engine.Open(t.Context(), p.Config); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatal(err)
	}
	p.Config.Salvage = true
	e = p.Open(t)
	wantValues(t, e, 1, 100)
	if err := put(e, 1, 100); !errors.Is(err, fault.ReadOnly) || e.Status().Health != pool.ReadOnly {
		t.Fatal(err)
	}
}

func TestAPoolFullOfMetadataCanBeEmptiedAndFilledAgain(t *testing.T) {
	const size = 60_000
	p := enginetest.Format(t, enginetest.Options{DriveSize: 20 << 20})
	e := p.Open(t)
	fill := func() (count int) {
		for ; ; count++ {
			if err := put(e, count, size); errors.Is(err, fault.Full) {
				return count
			} else if err != nil {
				t.Fatal(err)
			}
		}
	}
	first := fill()
	p.Crash(e)
	e = p.Open(t)
	for i := range first {
		must(t, e.Store.Update(func(tx *store.Tx) error {
			tx.Freeing()
			tx.Delete(key(i))
			return nil
		}))
	}
	must(t, e.Store.Snapshot(t.Context()))
	if second := fill(); first < 50 || second < first*2/3 {
		t.Fatalf("it held %d values, and then %d", first, second)
	}
}

func BenchmarkSmallCommits(b *testing.B) {
	for _, mode := range []host.Mode{host.Uring, host.Sync} {
		for _, writers := range []int{1, 32} {
			b.Run(fmt.Sprintf("%s/%d-writers", mode, writers), func(b *testing.B) {
				e, err := engine.Open(b.Context(), onImages(b, mode, 4<<30))
				must(b, err)
				defer e.Close()
				var running sync.WaitGroup
				b.ReportAllocs()
				b.ResetTimer()
				for w := range writers {
					running.Go(func() {
						for i := w; i < b.N; i += writers {
							if err := put(e, i, 1024); err != nil {
								b.Error(err)
								return
							}
						}
					})
				}
				running.Wait()
				b.StopTimer()
			})
		}
	}
}
