package catalog

import (
	"bytes"
	"encoding/binary"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Scan says which versions a Scanner visits.
type Scan struct {
	Prefix string
	From   string // the first key, or what it would follow
	// History adds noncurrent versions and delete markers.
	History bool
	// Before, unless it is zero, leaves out the versions of the key From that
	// were written at that time or later.
	Before record.Time
	// Fold is as in tree.Walker. A folded directory has no record.
	Fold func(path []byte) bool
}

// Scanner visits a bucket's versions in the order of their keys, and each key's newest first.
type Scanner struct {
	scan Scan
	base []byte // what the bucket's keys in the versions table start with

	live    *tree.Walker
	hasLive bool
	old     *store.Cursor
	hasOld  bool
	oldKey  []byte

	started, onOld bool
}

// NewScanner returns a scanner that stands before its first version.
func NewScanner(tx *store.Tx, b *Bucket, scan Scan) *Scanner {
	s := &Scanner{scan: scan, live: tree.Walk(tx, b.ID, scan.Prefix, scan.From)}
	s.live.Fold = scan.Fold
	if s.hasLive = s.live.Next(); s.hasLive && scan.Before != 0 && string(s.live.Key()) == scan.From {
		if v, _ := record.DecodeSummary(s.live.Record()); v.Written >= scan.Before {
			s.hasLive = s.live.Next()
		}
	}
	if scan.History && b.Versioned() && (scan.From < scan.Prefix || strings.HasPrefix(scan.From, scan.Prefix)) {
		s.base = table.Versions.Key(uint64(b.ID))
		from := s.rowsFrom(max(scan.From, scan.Prefix))
		if scan.Before != 0 && scan.From >= scan.Prefix {
			from = binary.BigEndian.AppendUint64(table.AppendName(bytes.Clone(s.base), scan.From), ^uint64(scan.Before-1))
		}
		s.old = tx.Scan(from, table.End(s.rowsFrom(scan.Prefix)))
		s.nextOld()
	}
	return s
}

func (s *Scanner) rowsFrom(key string) []byte { return table.AppendPrefix(bytes.Clone(s.base), key) }

func (s *Scanner) nextOld() {
	if s.hasOld = s.old.Next(); s.hasOld {
		s.oldKey, _ = table.CutName(s.oldKey[:0], s.old.Key()[len(s.base):])
	}
}

// Next moves to the next version, and reports whether there is one.
func (s *Scanner) Next() bool {
	switch {
	case !s.started:
		s.started = true
	case s.onOld:
		s.nextOld()
	default:
		s.hasLive = s.live.Next()
	}
	s.onOld = s.hasOld && (!s.hasLive || bytes.Compare(s.oldKey, s.live.Key()) < 0)
	return (s.hasLive || s.hasOld) && s.Err() == nil
}

// Skip makes Next go on after all the keys that start with a prefix of the current key.
func (s *Scanner) Skip(prefix string) {
	s.started = false
	if s.hasLive && strings.HasPrefix(string(s.live.Key()), prefix) {
		if end := table.End([]byte(prefix)); end == nil {
			s.hasLive = false
		} else {
			if folded := s.live.Record() == nil && len(s.live.Key()) == len(prefix) && strings.HasSuffix(prefix, "/"); !folded {
				s.live.Seek(string(end))
			}
			s.hasLive = s.live.Next()
		}
	}
	if s.hasOld && strings.HasPrefix(string(s.oldKey), prefix) {
		s.old.Seek(table.End(s.rowsFrom(prefix)))
		s.nextOld()
	}
}

// Key returns the version's key. It is valid until the scanner moves.
func (s *Scanner) Key() []byte {
	if s.onOld {
		return s.oldKey
	}
	return s.live.Key()
}

// Record returns the encoded version. It is valid until the scanner moves.
func (s *Scanner) Record() []byte {
	if s.onOld {
		return s.old.Value()
	}
	return s.live.Record()
}

// Err returns what ended the scan early.
func (s *Scanner) Err() error {
	if s.old != nil && s.old.Err() != nil {
		return s.old.Err()
	}
	return s.live.Err()
}

// Close releases the scanner's cursors.
func (s *Scanner) Close() {
	s.live.Close()
	if s.old != nil {
		s.old.Close()
	}
}
