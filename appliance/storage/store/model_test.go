package store_test

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// rig is a store that a test can stop, crash and start again.
type rig struct {
	*store.Store
	t       testing.TB
	dir     string
	journal *storetest.Journal
	log     lockedText
	rebuilt bool // by the last start
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, dir: filepath.Join(t.TempDir(), "index"), journal: storetest.NewJournal()}
	r.start()
	t.Cleanup(func() {
		r.journal.Resume()
		_ = r.Close()
	})
	return r
}

func (r *rig) start() {
	r.t.Helper()
	r.rebuilt = false
	s, err := store.Open(r.t.Context(), store.Config{
		Dir: r.dir, Journal: r.journal, OverlayBytes: 64 << 10, CacheBytes: 64 << 10,
		Log:      slog.New(slog.NewTextHandler(&r.log, nil)),
		Progress: func(_, _ int64) { r.rebuilt = true },
	})
	must(r.t, err)
	r.Store = s
}

// stop cuts the journal's power. The index stays as the process would leave it.
func (r *rig) stop() {
	r.journal = r.journal.Crash()
	_ = r.Close()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(key, value string) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		tx.Put([]byte(key), []byte(value))
		return nil
	}
}

func get(key string, value *string) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		raw, err := tx.Get([]byte(key))
		*value = string(raw)
		return err
	}
}

func (r *rig) contents() map[string]string {
	r.t.Helper()
	all := make(map[string]string)
	must(r.t, r.View(func(tx *store.Tx) error {
		c := tx.Scan(nil, nil)
		for c.Next() {
			all[string(c.Key())] = string(c.Value())
		}
		return c.Err()
	}))
	return all
}

func randomKey(rng *rand.Rand) string { return fmt.Sprintf("%c%03d", 'a'+rng.IntN(3), rng.IntN(300)) }

// compare reads keys and ranges from tx and from the model.
func compare(rng *rand.Rand, tx *store.Tx, model map[string]string) error {
	for range 3 {
		key := randomKey(rng)
		got, err := tx.Get([]byte(key))
		if want, ok := model[key]; err != nil || string(got) != want || (got != nil) != ok {
			return fmt.Errorf("get %s = %q, %v; want %q, present %t", key, got, err, want, ok) //nolint:errorlint // a report
		}
	}
	if rng.IntN(4) > 0 {
		return nil
	}
	keys, from, to := slices.Sorted(maps.Keys(model)), randomKey(rng), randomKey(rng)
	c := tx.Scan([]byte(from), []byte(to))
	defer c.Close()
	for range 2 {
		i, _ := slices.BinarySearch(keys, from)
		for range 40 {
			more := c.Next()
			if more != (i < len(keys) && keys[i] < to) || more && (string(c.Key()) != keys[i] || string(c.Value()) != model[keys[i]]) {
				return fmt.Errorf("scan of [%s, %s) gave %t, %q for key %d of %d", from, to, more, c.Key(), i, len(keys))
			}
			i++
		}
		from = randomKey(rng)
		c.Seek([]byte(from))
	}
	return c.Err()
}

func mutate(rng *rand.Rand, tx *store.Tx, model map[string]string) {
	for range 1 + rng.IntN(8) {
		switch key := randomKey(rng); {
		case rng.IntN(150) == 0: // leaves a gap
			for i := range 200 {
				key := fmt.Sprintf("%c%03d", key[0], 50+i)
				tx.Delete([]byte(key))
				delete(model, key)
			}
		case rng.IntN(4) == 0:
			tx.Delete([]byte(key))
			delete(model, key)
		default:
			model[key] = strings.Repeat(fmt.Sprint(rng.Uint32()), rng.IntN(8))
			tx.Put([]byte(key), []byte(model[key]))
		}
	}
}

func TestTheStoreBehavesAsAMapThroughCrashes(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, r := rand.New(rand.NewPCG(seed, 0)), newRig(t)
			r.journal.SnapshotAfter(32 << 10)
			model, saved := map[string]string{}, t.TempDir()
			for round := range 4 {
				possible := runRound(t, rng, r, model)
				r.stop()
				switch round {
				case 0:
					must(t, os.CopyFS(saved, os.DirFS(r.dir)))
				case 1: // an old checkpoint beside newer tables
					checkpoint, err := os.ReadFile(filepath.Join(saved, "CHECKPOINT"))
					must(t, errors.Join(err, os.WriteFile(filepath.Join(r.dir, "CHECKPOINT"), checkpoint, 0o600)))
				case 2:
					must(t, errors.Join(os.RemoveAll(r.dir), os.CopyFS(r.dir, os.DirFS(saved))))
				case 3:
					must(t, os.RemoveAll(r.dir))
				}
				r.start()
				model = r.contents()
				if !slices.ContainsFunc(possible, func(state map[string]string) bool { return maps.Equal(state, model) }) {
					t.Fatalf("round %d: the store holds no state since the last acknowledged one", round)
				}
				must(t, r.Verify(t.Context()))
			}
			if r.log.has("damaged") {
				t.Errorf("an intact index was doubted:\n%s", &r.log.text)
			}
		})
	}
}

// runRound returns the states that a crash may now leave.
func runRound(t *testing.T, rng *rand.Rand, r *rig, model map[string]string) []map[string]string {
	errRefused, possible := errors.New("refused"), []map[string]string{model}
	for range 250 {
		next, durable, refuse := maps.Clone(model), rng.IntN(3) == 0, rng.IntN(10) == 0
		run := r.UpdateNoWait
		if durable {
			run = r.Update
		}
		err := run(func(tx *store.Tx) error {
			mutate(rng, tx, next)
			if err := compare(rng, tx, next); err != nil || !refuse {
				return err
			}
			return errRefused
		})
		if !errors.Is(err, errRefused) {
			must(t, err)
			if model = next; durable {
				possible = nil
			}
			possible = append(possible, model)
		}
		must(t, r.ViewNoWait(func(tx *store.Tx) error { return compare(rng, tx, model) }))
	}
	return possible
}

func TestReadersSeeOneMomentWhileWritersRun(t *testing.T) {
	const accounts = 200
	r := newRig(t)
	r.journal.SnapshotAfter(16 << 10)
	account := func(i int) []byte { return fmt.Appendf(nil, "a%03d", i) }
	var all sync.WaitGroup
	for worker := range uint64(6) {
		all.Go(func() {
			rng := rand.New(rand.NewPCG(worker, 1))
			transfer := func(tx *store.Tx) error {
				amount := rng.Int64N(3)
				tx.Add(account(rng.IntN(accounts)), amount)
				tx.Add(account(rng.IntN(accounts)), -amount)
				return nil
			}
			audit := func(tx *store.Tx) error {
				var scanned, fetched int64
				for c := tx.Scan(nil, nil); c.Next(); {
					one, err1 := c.Counter()
					other, err2 := tx.Counter(c.Key())
					if scanned, fetched = scanned+one, fetched+other; one != other || one == 0 {
						return fmt.Errorf("%s is %d and %d: %w", c.Key(), one, other, errors.Join(err1, err2))
					}
				}
				if scanned != 0 || fetched != 0 {
					return fmt.Errorf("the accounts add up to %d and %d", scanned, fetched)
				}
				return nil
			}
			for i := range 600 {
				err := errors.Join(r.Update(transfer), r.UpdateNoWait(transfer))
				if i%20 == 0 {
					err = errors.Join(err, r.View(audit), r.ViewNoWait(audit))
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
	if snapshot, _ := r.journal.Bounds(); snapshot == 0 || r.Stats().Indexed == 0 {
		t.Errorf("no snapshot or no indexing happened beside the readers: %+v", r.Stats())
	}
	must(t, r.Verify(t.Context()))
}
