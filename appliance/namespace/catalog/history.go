package catalog

import (
	"bytes"
	"encoding/binary"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// history is a key's rows in the versions table: its noncurrent versions and
// its delete markers, newest first. If the tree has no published version of the
// key, the newest row is a delete marker.
//
// The heads table notes which rows are the null version and the current delete marker, so that the history
// is scanned only when a version is promoted.
type history struct {
	tx     *store.Tx
	bucket record.ID
	key    string

	marker record.Time // the current delete marker; zero if there is none
	null   record.Time // the row that is the null version; zero if there is none
	stored [2]record.Time
}

func openHistory(tx *store.Tx, b *Bucket, key string) (*history, error) {
	h := &history{tx: tx, bucket: b.ID, key: key}
	raw, err := tx.Get(h.headKey())
	if raw == nil {
		return h, err
	}
	r := wire.NewReader(raw)
	h.marker, h.null = record.Time(r.Uint()), record.Time(r.Uint())
	h.stored = [2]record.Time{h.marker, h.null}
	return h, damaged(r.End())
}

func (h *history) headKey() []byte { return append(table.Heads.Key(uint64(h.bucket)), h.key...) }

func (h *history) rowPrefix() []byte {
	return table.AppendName(table.Versions.Key(uint64(h.bucket)), h.key)
}

func (h *history) rowKey(written record.Time) []byte {
	return binary.BigEndian.AppendUint64(h.rowPrefix(), ^uint64(written))
}

// save stores the head if it has changed.
func (h *history) save() {
	switch heads := [2]record.Time{h.marker, h.null}; heads {
	case h.stored:
	case [2]record.Time{}:
		h.tx.Delete(h.headKey())
	default:
		h.tx.Put(h.headKey(), wire.AppendUint(wire.AppendUint(nil, uint64(h.marker)), uint64(h.null)))
	}
}

func (h *history) put(v *record.Version) {
	h.tx.Put(h.rowKey(v.Written), v.Append(make([]byte, 0, v.SizeHint())))
	if v.Null {
		h.null = v.Written
	}
}

func (h *history) delete(v *record.Version) {
	h.tx.Delete(h.rowKey(v.Written))
	if v.Written == h.null {
		h.null = 0
	}
	if v.Written == h.marker {
		h.marker = 0
	}
}

// get returns the row with an id, or nil. Current is the current delete marker.
func (h *history) get(id record.VersionID) (*record.Version, error) {
	written := record.Time(id)
	switch id {
	case record.Current:
		written = h.marker
	case record.NullVersion:
		written = h.null
	}
	if written == 0 || written == h.null && id > record.NullVersion {
		return nil, nil
	}
	raw, err := h.tx.Get(h.rowKey(written))
	if raw == nil {
		return nil, err
	}
	v, err := record.DecodeVersion(raw)
	return v, damaged(err)
}

// newest returns the newest row that was written at or before a time, or nil.
func (h *history) newest(before record.Time) (*record.Version, error) {
	cursor := h.tx.Scan(h.rowKey(before), table.End(h.rowPrefix()))
	defer cursor.Close()
	if !cursor.Next() {
		return nil, cursor.Err()
	}
	v, err := record.DecodeVersion(bytes.Clone(cursor.Value()))
	return v, damaged(err)
}

// VersionAt returns the version of a place's key that has the id, or nil. It
// may be a delete marker, also for record.Current.
func VersionAt(tx *store.Tx, b *Bucket, p *Place, id record.VersionID) (*record.Version, error) {
	if v := p.Current(); v != nil && (id == record.Current || id == v.ID()) {
		return v, nil
	}
	if !b.Versioned() {
		return nil, nil
	}
	h, err := openHistory(tx, b, p.Key)
	if err != nil {
		return nil, err
	}
	return h.get(id)
}

// VersionAsOf returns the version or delete marker that was a key's newest at a
// time, among those that still exist, or nil.
func VersionAsOf(tx *store.Tx, b *Bucket, p *Place, then record.Time) (*record.Version, error) {
	if v := p.Current(); v != nil && v.Written <= then {
		return v, nil
	}
	if then <= 0 {
		return nil, nil
	}
	return (&history{tx: tx, bucket: b.ID, key: p.Key}).newest(then)
}

// CountNewer counts, up to most, a key's noncurrent versions that were written after a time.
func CountNewer(tx *store.Tx, b *Bucket, key string, written record.Time, most int) (count int, _ error) {
	h := history{bucket: b.ID, key: key}
	cursor := tx.Scan(h.rowPrefix(), h.rowKey(written))
	defer cursor.Close()
	for count < most && cursor.Next() {
		if v, err := record.DecodeSummary(cursor.Value()); err == nil && !v.DeleteMarker {
			count++
		}
	}
	return count, cursor.Err()
}

func damaged(err error) error {
	return fault.Wrap(fault.Damaged, "the record of a version is damaged", err)
}
