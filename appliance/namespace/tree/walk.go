package tree

import (
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Walker visits the published keys that have a prefix, in byte order. It holds
// one cursor, however deep it is.
type Walker struct {
	// Fold, if set, is asked about each directory that the walk meets. If it
	// says yes, the directory is visited as one item and not entered.
	Fold func(path []byte) bool

	tx     *store.Tx
	prefix string
	stack  []level
	cursor *store.Cursor // in the innermost level; nil until it is needed
	key    []byte
	record []byte
	err    error
}

// level is a directory that the walk is in.
type level struct {
	dir    record.ID
	length int    // of its path
	from   string // the name at which to go on
}

// Walk returns a walker that stands before the first key that is from or later.
func Walk(tx *store.Tx, root record.ID, prefix, from string) *Walker {
	w := &Walker{tx: tx, prefix: prefix}
	cut := strings.LastIndexByte(prefix, '/') + 1
	slot, err := Find(tx, root, prefix[:cut])
	w.err = err
	if slot.Missing == "" && (err == nil || fault.CodeOf(err) == fault.Damaged) {
		w.stack, w.err = []level{{dir: slot.In, length: cut}}, nil
		w.Seek(from)
	}
	return w
}

// Seek moves to just before the first key that is from or later.
func (w *Walker) Seek(from string) {
	w.Close()
	if from = max(from, w.prefix); len(w.stack) == 0 || !strings.HasPrefix(from, w.prefix) {
		w.stack = nil
		return
	}
	w.stack, w.key = w.stack[:1], append(w.key[:0], from...)
	for {
		in := &w.stack[len(w.stack)-1]
		in.from = firstName(from[in.length:])
		if !strings.HasSuffix(in.from, "/") {
			return
		}
		entry, err := Lookup(w.tx, in.dir, in.from)
		w.err = err
		if !entry.Listed {
			return
		}
		w.enter(entry.Dir, in.length+len(in.from))
	}
}

// enter descends into the directory whose path is the first length bytes of key.
func (w *Walker) enter(dir record.ID, length int) {
	w.Close()
	in := &w.stack[len(w.stack)-1]
	in.from = string(w.key[in.length:length]) + "\x00"
	w.stack = append(w.stack, level{dir: dir, length: length})
}

// Next moves to the next item, and reports whether there is one.
func (w *Walker) Next() bool {
	for len(w.stack) > 0 && w.err == nil {
		if w.cursor == nil {
			w.open()
		}
		if !w.cursor.Next() {
			w.err = w.cursor.Err()
			w.Close()
			w.stack = w.stack[:len(w.stack)-1]
		} else if w.take() {
			return true
		}
	}
	return false
}

func (w *Walker) open() {
	in := w.stack[len(w.stack)-1]
	shared := ""
	if len(w.stack) == 1 {
		shared = w.prefix[in.length:]
	}
	w.cursor = w.tx.Scan(entryKey(in.dir, in.from), table.End(entryKey(in.dir, shared)))
}

// take looks at the cursor's entry, and reports whether it is an item.
func (w *Walker) take() bool {
	w.key = append(w.key[:w.stack[len(w.stack)-1].length], w.cursor.Key()[entryKeyPrefix:]...)
	raw, dir, err := split(w.tx, w.cursor.Value())
	w.record = raw
	switch {
	case err != nil && fault.CodeOf(err) != fault.Damaged:
		w.err = err
		return false
	case dir.Dir == 0: // a damaged entry is still listed, with an empty record
		return !record.IsUnpublished(raw)
	case !dir.Listed:
		return false
	case w.Fold != nil && w.Fold(w.key):
		return true
	}
	w.enter(dir.Dir, len(w.key))
	return false
}

// Key returns the item's key, or a folded directory's path. It is valid until the walker moves.
func (w *Walker) Key() []byte { return w.key }

// Record returns the item's encoded version, which is nil for a folded
// directory or a damaged entry. It is valid until the walker moves.
func (w *Walker) Record() []byte { return w.record }

// Err returns what ended the walk early.
func (w *Walker) Err() error { return w.err }

// Close releases the walker's cursor.
func (w *Walker) Close() {
	if w.cursor != nil {
		w.cursor.Close()
		w.cursor = nil
	}
}
