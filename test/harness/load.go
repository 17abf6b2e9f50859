package harness

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
)

const (
	loadWriters   = 4
	keysPerWriter = 12
)

// Load is a stream of puts, overwrites and deletes of mixed sizes that remembers what was acknowledged.
type Load struct {
	t       testing.TB
	bucket  Bucket
	writers [loadWriters]writer

	acknowledged atomic.Int64
	stopping     atomic.Bool
	running      sync.WaitGroup
}

// writer owns some keys, so that each has at most one request in doubt.
type writer struct {
	random  *rand.Rand
	seeds   [keysPerWriter]uint64 // of each key's bytes; 0: absent
	key     int                   // of the last request
	seed    uint64
	failure error // of the last request, which may or may not have taken effect
}

// NewLoad returns a load on a bucket, not yet started.
func NewLoad(t testing.TB, bucket Bucket) *Load {
	l := &Load{t: t, bucket: bucket}
	for i := range l.writers {
		l.writers[i].random = rand.New(rand.NewPCG(uint64(i), 1))
	}
	t.Cleanup(func() { _ = l.Stop() })
	return l
}

func loadKey(writer, key int) string { return fmt.Sprintf("writer%d/key%d", writer, key) }

// loadBody is tiny, small or of several chunks, and half of it compresses.
func loadBody(seed uint64) []byte {
	if seed == 0 {
		return nil
	}
	limits := [...]uint64{200, 200, 3 << 10, 3 << 10, 70 << 10, 70 << 10, 400 << 10, 5 << 20}
	size := int(1 + seed>>8%limits[seed%8])
	return append(Noise(seed, size-size/2), bytes.Repeat([]byte{byte(seed)}, size/2)...)
}

// Start runs each writer until Stop, or until one of its requests fails.
func (l *Load) Start() {
	l.stopping.Store(false)
	for i := range l.writers {
		w := &l.writers[i]
		l.running.Go(func() {
			for w.failure == nil && !l.stopping.Load() {
				if w.key, w.seed = w.random.IntN(keysPerWriter), w.random.Uint64(); w.random.IntN(6) == 0 {
					w.seed, w.failure = 0, l.bucket.Delete(loadKey(i, w.key))
				} else {
					w.failure = l.bucket.Put(loadKey(i, w.key), loadBody(w.seed))
				}
				if w.failure == nil {
					w.seeds[w.key] = w.seed
					l.acknowledged.Add(1)
				}
			}
		})
	}
}

// Await waits until so many more requests have been acknowledged.
func (l *Load) Await(requests int64) {
	l.t.Helper()
	target := l.acknowledged.Load() + requests
	Eventually(l.t, "the load to make progress", func() bool { return l.acknowledged.Load() >= target })
}

// Stop waits for the writers, and returns a request's failure if there was one.
func (l *Load) Stop() error {
	l.stopping.Store(true)
	l.running.Wait()
	for _, w := range l.writers {
		if w.failure != nil {
			return w.failure
		}
	}
	return nil
}

// Run is Start, Await and a Stop that must find no failure.
func (l *Load) Run(requests int64) {
	l.t.Helper()
	l.Start()
	l.Await(requests)
	Must(l.t, l.Stop())
}

// Verify requires that each key holds what was last acknowledged, or the whole of the one request
// in doubt, and that the listing agrees. The load must be stopped.
func (l *Load) Verify() {
	l.t.Helper()
	present := 0
	for i := range l.writers {
		w := &l.writers[i]
		for key := range w.seeds {
			got, err := l.bucket.Get(loadKey(i, key))
			if err == nil {
				present++
			} else if ErrorCode(err) != "NoSuchKey" {
				l.t.Fatalf("%s: %v", loadKey(i, key), err)
			}
			if w.failure != nil && key == w.key && bytes.Equal(got, loadBody(w.seed)) {
				w.seeds[key] = w.seed
			}
			if want := loadBody(w.seeds[key]); !bytes.Equal(got, want) {
				l.t.Fatalf("%s holds %d bytes that are not the %d that were acknowledged", loadKey(i, key), len(got), len(want))
			}
		}
		w.failure = nil
	}
	keys, err := l.bucket.Keys()
	if err != nil || len(keys) != present {
		l.t.Fatalf("%d keys can be read and %d are listed: %v", present, len(keys), err)
	}
}
