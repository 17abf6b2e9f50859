package index

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const modelKeys = 600

// modelled is an index and what it should hold.
type modelled struct {
	*Index
	t      *testing.T
	config Config
	random *rand.Rand
	want   map[string]string
}

func modelKey(i int) string { return fmt.Sprintf("k%04d", i) }

// newModelled returns an open index with tables in two levels, all of which hold versions of the same keys.
// One more table brings a compaction of them all.
func newModelled(t *testing.T) *modelled {
	m := &modelled{t: t, config: Config{Dir: t.TempDir(), Log: slog.New(slog.DiscardHandler)}, random: rand.New(rand.NewPCG(1, 1)), want: map[string]string{}}
	var err error
	m.Index, err = Create(m.config)
	must(t, err)
	t.Cleanup(m.close)
	full := badgerOptions(m.config).NumLevelZeroTables
	for round := range 2*full - 1 {
		must(t, m.change())
		m.close()
		must(t, m.open())
		if round == full-1 {
			must(t, m.awaitCompaction())
		}
	}
	return m
}

// copy returns a closed index that has the files as they are now, as a kill would leave them.
func (m *modelled) copy(t *testing.T, seed uint64) *modelled {
	c := &modelled{t: t, config: m.config, random: rand.New(rand.NewPCG(seed, 2)), want: maps.Clone(m.want)}
	c.config.Dir = t.TempDir()
	names, err := os.ReadDir(m.config.Dir)
	must(t, err)
	for _, name := range names {
		data := readUsed(t, filepath.Join(m.config.Dir, name.Name()))
		must(t, os.WriteFile(filepath.Join(c.config.Dir, name.Name()), data, 0o600))
	}
	t.Cleanup(c.close)
	return c
}

// readUsed returns a file up to its first hole.
func readUsed(t *testing.T, path string) []byte {
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	end, _ := file.Seek(0, unix.SEEK_HOLE) // an empty file has none
	data := make([]byte, end)
	_, err = file.ReadAt(data, 0)
	must(t, err)
	return data
}

func (m *modelled) open() (err error) {
	m.Index, _, err = Open(m.config)
	return err
}

func (m *modelled) close() {
	if m.Index != nil {
		_ = m.Close() // some tests leave it no way to write
		m.Index = nil
	}
}

// change overwrites and deletes some keys, and takes a checkpoint.
func (m *modelled) change() error {
	err := m.Write(1, func(set func(key, value []byte)) {
		for i := range modelKeys {
			switch key := modelKey(i); m.random.IntN(6) {
			case 0:
				delete(m.want, key)
				set([]byte(key), nil)
			case 1, 2:
				m.want[key] = fmt.Sprintf("%040d", m.random.Uint64())
				set([]byte(key), []byte(m.want[key]))
			}
		}
	})
	if err != nil {
		return err
	}
	return m.Checkpoint(nil)
}

// overflow writes more than a memtable holds, and so has one flushed.
func (m *modelled) overflow() error {
	return m.Write(1, func(set func(key, value []byte)) {
		for i := range 10 {
			set([]byte{'z', byte(i)}, make([]byte, 900<<10))
		}
	})
}

// awaitCompaction returns once the first level, which is full or about to be, is empty, or the index has failed.
func (m *modelled) awaitCompaction() error {
	for len(m.internals.tables(false)[0]) > 0 && m.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
	return m.Err()
}

// check gets and scans everything, and fails the test at a wrong answer. It returns the first damage.
func (m *modelled) check() (damage error) {
	m.t.Helper()
	r, err := m.Reader()
	if err != nil {
		return err
	}
	defer r.Release()
	for i := range modelKeys {
		want, exists := m.want[modelKey(i)]
		if got, err := r.Get([]byte(modelKey(i))); err != nil {
			damage = err
		} else if string(got) != want || exists != (got != nil) {
			m.t.Fatalf("key %d is %q, and should be %q", i, got, want)
		}
	}
	sorted := slices.Sorted(maps.Keys(m.want))
	for from := 0; from < len(sorted); from += 100 {
		it := r.Iterator()
		more := it.Seek([]byte(sorted[from]), []byte("l"))
		for _, key := range sorted[from:] {
			if it.Err() != nil {
				damage = it.Err()
				break
			}
			if !more || string(it.Key()) != key || string(it.Value()) != m.want[key] {
				m.t.Fatalf("a scan has %q = %q in the place of %q", it.Key(), it.Value(), key)
			}
			more = it.Next()
		}
		it.Close()
		if more {
			m.t.Fatalf("a scan goes on to %q", it.Key())
		}
	}
	return damage
}

// freeze makes a directory immutable, which binds root too.
func freeze(t *testing.T, dir string) (thaw func()) {
	const immutable = 0x10
	set := func(flag uint32) {
		fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		defer unix.Close(fd)
		flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
		must(t, errors.Join(err, unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags&^immutable|flag))))
	}
	set(immutable)
	thaw = func() { set(0) }
	t.Cleanup(thaw)
	return thaw
}
