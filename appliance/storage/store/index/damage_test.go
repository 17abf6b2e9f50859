package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/zeebo/xxh3"
)

// span is a range of a file's bytes.
type span struct{ start, end int }

// partsOf names the kinds of byte in a table's file.
func partsOf(file []byte) map[string]span {
	length := func(end int) int { return int(binary.BigEndian.Uint32(file[end-4:])) }
	indexEnd := len(file) - 4 - length(len(file)) - 4
	indexStart := indexEnd - length(indexEnd+4)
	index := fb.GetRootAsTableIndex(file[indexStart:indexEnd], 0)
	filter := index.BloomFilterBytes()
	filterStart := cap(file) - cap(filter)
	var first fb.BlockOffset
	index.Offsets(&first, 0)
	end := int(first.Len())
	sum := end - 4 - length(end)
	return map[string]span{
		"entries":               {0, sum - 4 - 4*length(sum)},
		"entries' offsets":      {sum - 4 - 4*length(sum), sum - 4},
		"entries' count":        {sum - 4, sum},
		"block's checksum":      {sum, end - 4},
		"checksum's length":     {end - 4, end},
		"index's header":        {indexStart, filterStart},
		"Bloom filter":          {filterStart, filterStart + len(filter)},
		"list of blocks":        {filterStart + len(filter), indexEnd},
		"footer":                {indexEnd, len(file)},
		"any byte of the table": {0, len(file)},
	}
}

func (m *modelled) files(extension string) []string {
	paths, err := filesOfKind(m.config.Dir, extension)
	must(m.t, err)
	return paths
}

// flip changes one bit of a file in place, and returns what undoes it.
func (m *modelled) flip(path string, in span) (undo func()) {
	at, bit := int64(in.start+m.random.IntN(in.end-in.start)), byte(1)<<m.random.IntN(8)
	toggle := func() {
		file, err := os.OpenFile(path, os.O_RDWR, 0)
		must(m.t, err)
		one := make([]byte, 1)
		_, err = file.ReadAt(one, at)
		must(m.t, err)
		_, err = file.WriteAt([]byte{one[0] ^ bit}, at)
		must(m.t, errors.Join(err, file.Close()))
	}
	toggle()
	return toggle
}

// flipInTable flips a bit of that kind in one of the tables.
func (m *modelled) flipInTable(part string) (undo func()) {
	tables := slices.Concat(m.internals.tables(false)...)
	t := tables[m.random.IntN(len(tables))]
	return m.flip(t.Filename(), partsOf(t.Data)[part])
}

func (m *modelled) parts() (names []string) {
	for name := range partsOf(m.internals.tables(false)[0][0].Data) {
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

func TestReadsAreRightOrFailWhateverBitFlips(t *testing.T) {
	t.Parallel()
	m := newModelled(t)
	for _, part := range m.parts() {
		failures := 0
		must(t, m.change())
		for range 12 {
			undo := m.flipInTable(part)
			if err := m.check(); errors.Is(err, ErrDamaged) {
				failures++
			} else {
				must(t, err)
			}
			undo()
		}
		if part == "entries" && failures < 12 {
			t.Errorf("only %d of 12 damaged blocks failed a read", failures)
		}
		must(t, m.check())
	}
}

func TestNoCompactionReadsADamagedTable(t *testing.T) {
	t.Parallel()
	original := newModelled(t)
	copies := map[string]*modelled{}
	for seed, part := range original.parts() {
		m := original.copy(t, uint64(seed))
		must(t, m.open())
		m.flipInTable(part)
		if err := m.overflow(); !errors.Is(err, ErrDamaged) {
			must(t, err)
		}
		copies[part] = m
	}
	for part, m := range copies {
		if err := m.awaitCompaction(); !errors.Is(err, ErrDamaged) || !errors.Is(m.Write(1, func(func(_, _ []byte)) {}), ErrDamaged) {
			t.Errorf("a flip in the %s: %v", part, err)
		}
		_ = m.check() // it may fail, but not be wrong
		m.close()
	}
}

func TestACompactionThatLosesEntriesIsNeverRead(t *testing.T) {
	t.Parallel()
	m := newModelled(t)
	before, err := m.Reader()
	must(t, err)
	// The next table is the flush's. Badger can't make the compaction's, and goes on without them.
	tables := m.files(".sst")
	last, _ := table.ParseFileID(slices.Max(tables))
	for id := last + 2; id < last+50; id++ {
		must(t, os.WriteFile(table.NewFilename(id, m.config.Dir), []byte("in the way"), 0o600))
	}
	must(t, errors.Join(m.overflow(), m.awaitCompaction()))
	if _, err := m.Reader(); !errors.Is(err, ErrDamaged) {
		t.Errorf("a new reader: %v", err)
	}
	for key, want := range m.want {
		if got, err := before.Get([]byte(key)); err != nil || string(got) != want {
			t.Fatalf("an old reader has %q for %s: %v", got, key, err)
		}
	}
	m.close()
	if err := m.open(); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("it is opened again: %v", err)
	}
}

func TestAKilledIndexOpensRightOrNotAtAllWhateverBitFlips(t *testing.T) {
	t.Parallel()
	original := newModelled(t)
	must(t, errors.Join(original.change(), original.change()))
	intact := original.copy(t, 0)
	must(t, intact.open())
	must(t, intact.check())
	intact.close()
	names, err := os.ReadDir(original.config.Dir)
	must(t, err)
	refused := 0
	for seed := range 6 * len(names) {
		m := original.copy(t, uint64(seed))
		path := filepath.Join(m.config.Dir, names[seed%len(names)].Name())
		m.flip(path, span{0, max(len(bytes.TrimRight(readUsed(t, path), "\x00")), 1)})
		if err = m.open(); err == nil {
			err = m.check()
		}
		if m.close(); errors.Is(err, ErrDamaged) {
			refused++
		} else {
			must(t, err)
		}
	}
	if refused < len(names) {
		t.Errorf("only %d flips were found", refused)
	}
}

func TestALogThatWasFlushedIsNotReplayed(t *testing.T) {
	t.Parallel()
	m := newModelled(t)
	must(t, m.change())
	path := m.files(".mem")[0]
	log := readUsed(t, path)
	m.close()
	must(t, os.WriteFile(path, log, 0o600))
	must(t, m.open())
	must(t, errors.Join(m.awaitCompaction(), m.check()))
}

func TestAnIndexOfAnOlderReleaseIsKeptIfItWasClosed(t *testing.T) {
	t.Parallel()
	m := newModelled(t)
	must(t, m.change())
	path := filepath.Join(m.config.Dir, checkpointName)
	saved := readUsed(t, path)
	body := saved[:len(saved)-8]
	must(t, os.WriteFile(path, binary.BigEndian.AppendUint64(body, xxh3.Hash(body)), 0o600))
	if err := m.copy(t, 0).open(); !errors.Is(err, ErrDamaged) {
		t.Errorf("after a kill: %v", err)
	}
	m.close()
	must(t, m.open())
	must(t, m.check())
}

func TestAnIndexWhoseDirectoryRefusesChangesStillCloses(t *testing.T) {
	t.Parallel()
	m := newModelled(t)
	must(t, m.change())
	thaw := freeze(t, m.config.Dir)
	if err := m.Write(1, func(func(_, _ []byte)) {}); !Unwritable(err) {
		t.Errorf("a write: %v", err)
	}
	must(t, m.check())
	m.close()
	thaw()
	must(t, m.open())
	must(t, m.check())
}
