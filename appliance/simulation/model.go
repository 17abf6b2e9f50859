package simulation

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// kind says what an item of the model is.
type kind string

const (
	object  kind = "object"  // in the plain bucket
	version kind = "version" // the nth oldest of a key in a versioned bucket
	marker  kind = "marker"  // a delete marker in that place
	part    kind = "part"    // the nth of the key's upload; part 0 stands for the upload
)

type item struct {
	kind kind
	key  string
	n    int
}

// blob is an item's bytes and lock, which never change. Hard links share one.
type blob struct {
	data []byte
	lock lock
}

func (b *blob) equal(other *blob) bool {
	return b.lock == other.lock && bytes.Equal(b.data, other.data)
}

// state is all that one client has stored.
type state map[item]*blob

func objectAt(key string) item { return item{object, key, 0} }

// items returns the items of a kind, in order.
func (s state) items(of ...kind) []item {
	items := slices.DeleteFunc(slices.Collect(maps.Keys(s)), func(it item) bool { return !slices.Contains(of, it.kind) })
	slices.SortFunc(items, func(a, b item) int { return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.n, b.n)) })
	return items
}

// history returns a versioned key's versions and markers, the oldest first.
func (s state) history(key string) []item {
	return slices.DeleteFunc(s.items(version, marker), func(it item) bool { return it.key != key })
}

// current returns a versioned key's newest version, unless it has none or a marker covers it.
func (s state) current(key string) (item, bool) {
	it := item{version, key, len(s.history(key)) - 1}
	return it, s[it] != nil
}

// add makes a version or a marker the newest of its key.
func (s state) add(of kind, key string, b *blob) { s[item{of, key, len(s.history(key))}] = b }

func (s state) names(b *blob) (names int) {
	for _, each := range s {
		if each == b {
			names++
		}
	}
	return names
}

// rewrite changes a file's bytes under all its names.
func (s state) rewrite(key string, data []byte) {
	old, fresh := s[objectAt(key)], &blob{data: data}
	for it, b := range s {
		if b == old {
			s[it] = fresh
		}
	}
	s[objectAt(key)] = fresh
}

func (s state) endUpload(key string) {
	maps.DeleteFunc(s, func(it item, _ *blob) bool { return it.kind == part && it.key == key })
}

// differences describes how what was found differs from s. A part's bytes can't
// be read before its upload is complete, so what is found of it is its MD5.
func (s state) differences(found state) (lines []string) {
	for it, want := range s {
		switch got := found[it]; {
		case got == nil:
			lines = append(lines, fmt.Sprintf("%v is missing", it))
		case it.kind == part:
			if sum := md5.Sum(want.data); it.n > 0 && !bytes.Equal(got.data, sum[:]) {
				lines = append(lines, fmt.Sprintf("%v has the wrong ETag", it))
			}
		case got.lock != want.lock:
			lines = append(lines, fmt.Sprintf("%v has the lock %+v instead of %+v", it, got.lock, want.lock))
		case found.names(got) != s.names(want):
			lines = append(lines, fmt.Sprintf("%v has %d names instead of %d", it, found.names(got), s.names(want)))
		case len(got.data) != len(want.data):
			lines = append(lines, fmt.Sprintf("%v has %d bytes instead of %d", it, len(got.data), len(want.data)))
		case !bytes.Equal(got.data, want.data):
			lines = append(lines, fmt.Sprintf("%v has wrong bytes", it))
		}
	}
	for it, got := range found {
		if s[it] == nil {
			lines = append(lines, fmt.Sprintf("%v, of %d bytes, should not be there", it, len(got.data)))
		}
	}
	slices.Sort(lines)
	return lines
}

// source is the bytes that bodies are cut from: noise, and then text that compresses.
type source []byte

const sourceHalf = 512 << 10

func newSource(random *rand.Rand) source {
	s := make(source, 0, 2*sourceHalf+64)
	for len(s) < sourceHalf {
		s = binary.LittleEndian.AppendUint64(s, random.Uint64())
	}
	for len(s) < 2*sourceHalf {
		s = append(binary.LittleEndian.AppendUint32(s, random.Uint32()), strings.Repeat("basalt ", 8)...)
	}
	return s
}

func (s source) cut(random *rand.Rand, size int) []byte {
	if size <= sourceHalf {
		return slices.Clip(s[random.IntN(len(s)-size):][:size])
	}
	data := make([]byte, 0, size)
	for len(data) < size {
		data = append(data, s.cut(random, min(sourceHalf/2, size-len(data)))...)
	}
	return data
}

// body returns bytes of a size that is inline, one frame, one shard or many.
func (s source) body(random *rand.Rand) []byte {
	return s.cut(random, random.IntN(pick(random, 2, 100, 4200, 4200, 9000, 9000, 40_000, 70_000, 300_000)))
}
