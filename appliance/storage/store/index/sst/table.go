// Package sst reads Badger's table files, and verifies every byte that an answer depends on.
//
// Badger's own readers take a damaged block for the end of a table, and trust a table's block list
// and Bloom filter for as long as it is open. Here a block is copied before it is verified and
// used, the block list is only a hint that the blocks must bear out, and a filter's "no" counts
// only if its bytes are as they were when the table was opened.
//
// The tables must be uncompressed and unencrypted. Keys end in Badger's eight bytes of timestamp.
package sst

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"slices"
	"sort"

	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/y"
)

// filterPieceBytes is how much of a Bloom filter one checksum in memory covers.
const filterPieceBytes = 512

// Table is one table file. Goroutines may share it.
type Table struct {
	// MaxVersion is the highest timestamp in the table, and Entries the number of its entries.
	MaxVersion uint64
	Entries    int64

	name        string
	file        []byte
	index       *fb.TableIndex // in file
	blocks      int
	blocksEnd   int
	first, last []byte

	filter     []byte // in file
	filterSums []uint32
	probes     byte
}

// Open verifies a table's index and its first and last block. The file stays in use, and may
// be a memory map whose bytes change or vanish.
func Open(name string, file []byte) (_ *Table, err error) {
	t := &Table{name: name, file: file}
	defer t.guard(&err, debug.SetPanicOnFault(true))
	index, start, err := verifiedIndex(file)
	if err != nil {
		return nil, err
	}
	t.index, t.blocksEnd = fb.GetRootAsTableIndex(file[start:start+len(index)], 0), start
	copied := fb.GetRootAsTableIndex(index, 0)
	t.MaxVersion, t.Entries, t.blocks = copied.MaxVersion(), int64(copied.KeyCount()), copied.OffsetsLength()
	if filter := copied.BloomFilterBytes(); len(filter) > 1 {
		bits, offset := len(filter)-1, start+cap(index)-cap(filter)
		t.filter, t.probes = file[offset:offset+bits], filter[bits]
		for piece := range slices.Chunk(filter[:bits], filterPieceBytes) {
			t.filterSums = append(t.filterSums, checksum(piece))
		}
	}
	var b block
	if err := t.read(&b, 0); err != nil {
		return nil, err
	}
	t.first = bytes.Clone(b.firstKey())
	if err := t.read(&b, t.blocks-1); err != nil {
		return nil, err
	}
	if b.end != t.blocksEnd {
		return nil, errMisled
	}
	b.moveTo(b.entries - 1)
	t.last = bytes.Clone(b.key)
	return t, nil
}

// verifiedIndex returns a copy of a table's index, and where it starts.
// A file ends in the index, its length, its checksum and that one's length.
func verifiedIndex(file []byte) (index []byte, start int, err error) {
	rest, sum := cutChecksum(file)
	end := len(rest) - 4
	start = end - int(binary.BigEndian.Uint32(rest[end:]))
	if index = bytes.Clone(rest[start:end]); !matches(index, sum) {
		return nil, 0, errors.New("its index fails its checksum")
	}
	return index, start, nil
}

// guard is deferred by whatever touches the file. It names the table in an error, and makes one of
// a length that leads out of bounds, or of a page that the file system can't supply.
func (t *Table) guard(err *error, panickedOnFault bool) {
	debug.SetPanicOnFault(panickedOnFault)
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("it can't be read: %.200v", cause)
	}
	if *err != nil {
		*err = fmt.Errorf("table %s: %w", t.name, *err)
	}
}

// Verify checks all of the file.
func (t *Table) Verify() (err error) {
	defer t.guard(&err, debug.SetPanicOnFault(true))
	if _, _, err := verifiedIndex(t.file); err != nil {
		return err
	}
	var b block
	for i := 0; i < t.blocks && err == nil; i++ {
		err = t.read(&b, i)
	}
	return err
}

// excludes reports whether the Bloom filter rules out a key with that hash.
func (t *Table) excludes(hash uint32) (_ bool, err error) {
	defer t.guard(&err, debug.SetPanicOnFault(true))
	step, bits := hash>>17|hash<<15, uint32(8*len(t.filter))
	for range t.probes {
		bit := hash % bits
		if at := int(bit / 8); t.filter[at]&(1<<(bit%8)) == 0 {
			piece := at / filterPieceBytes
			start := piece * filterPieceBytes
			if checksum(t.filter[start:min(start+filterPieceBytes, len(t.filter))]) != t.filterSums[piece] {
				return false, errors.New("its Bloom filter fails its checksum")
			}
			return t.filter[at]&(1<<(bit%8)) == 0, nil // it may have been changed and changed back
		}
		hash += step
	}
	return false, nil
}

var errMisled = errors.New("its list of blocks doesn't fit the blocks")

// seek moves b to the first entry that is not before key, which must not be after the table's last.
//
// Whatever the list of blocks says, the answer is right if the search starts in a block that
// begins at or before the key, and goes on only to the block that follows it in the file.
func (t *Table) seek(b *block, key []byte) (err error) {
	defer t.guard(&err, debug.SetPanicOnFault(true))
	var listed fb.BlockOffset
	number := sort.Search(t.blocks-1, func(i int) bool {
		return !t.index.Offsets(&listed, i+1) || y.CompareKeys(listed.KeyBytes(), key) > 0
	})
	if b.table != t || b.number != number {
		if err := t.read(b, number); err != nil {
			return err
		}
	}
	if b.start > 0 && y.CompareKeys(b.firstKey(), key) > 0 {
		return errMisled
	}
	if b.seek(key) {
		return nil
	}
	if err := t.readNext(b); err != nil {
		return err
	}
	if y.CompareKeys(b.key, key) < 0 {
		return errMisled
	}
	return nil
}

// advance moves b to the first entry of the next block.
func (t *Table) advance(b *block) (err error) {
	defer t.guard(&err, debug.SetPanicOnFault(true))
	return t.readNext(b)
}

func (t *Table) readNext(b *block) error {
	end := b.end
	if err := t.read(b, b.number+1); err != nil {
		return err
	}
	if b.start != end {
		return errMisled
	}
	b.moveTo(0)
	return nil
}

// read fills b with a verified copy of what is listed as the block of that number.
func (t *Table) read(b *block, number int) error {
	b.table = nil
	var listed fb.BlockOffset
	if number >= t.blocks || !t.index.Offsets(&listed, number) {
		return errMisled
	}
	b.start = int(listed.Offset())
	if b.end = b.start + int(listed.Len()); b.end > t.blocksEnd || number == 0 && b.start != 0 {
		return errMisled
	}
	if !b.load(t.file[b.start:b.end]) {
		return fmt.Errorf("its block at byte %d fails its checksum", b.start)
	}
	b.table, b.number = t, number
	return nil
}

func checksum(data []byte) uint32 { return crc32.Checksum(data, y.CastagnoliCrcTable) }

// cutChecksum takes a checksum, and its length, off the end of data.
func cutChecksum(data []byte) (rest, sum []byte) {
	end := len(data) - 4
	start := end - int(binary.BigEndian.Uint32(data[end:]))
	return data[:start], data[start:end]
}

// matches reports whether sum is Badger's checksum of data: a protocol buffer with the CRC-32C as
// its second field, which is left out if it is zero.
func matches(data, sum []byte) bool {
	const secondField = 2 << 3
	want := make([]byte, 0, 1+binary.MaxVarintLen32)
	if crc := checksum(data); crc != 0 {
		want = binary.AppendUvarint(append(want, secondField), uint64(crc))
	}
	return bytes.Equal(sum, want)
}
