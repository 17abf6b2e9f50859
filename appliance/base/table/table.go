// Package table divides the metadata store's key space. Every key starts with
// the byte of one table, and every table has one package that owns its records.
package table

import (
	"bytes"
	"encoding/binary"
)

// Table is the first byte of a key. The values are part of the on-disk format.
type Table byte

// The tables, grouped by the package that owns them.
const (
	Chunks  Table = 0x10 // chunks: chunk id → shards, frames, references
	Regions Table = 0x11 // chunks: drive, region → committed space
	Repairs Table = 0x12 // chunks: cursors and findings of scrub, rebuild and rebalance

	Maps    Table = 0x20 // content: map id → header of a long extent map
	Extents Table = 0x21 // content: map id, offset → extent
	Garbage Table = 0x22 // content: references that wait to be dropped
	Keys    Table = 0x23 // content: wrapped encryption keys

	Buckets  Table = 0x30 // catalog: name → bucket
	Settings Table = 0x31 // catalog: bucket id, kind → document
	Usage    Table = 0x32 // catalog: counters of buckets and tenants
	Versions Table = 0x33 // catalog: bucket id, key, age → noncurrent version or delete marker
	Heads    Table = 0x34 // catalog: bucket id, key → which of its Versions are the null one and the current delete marker

	Entries     Table = 0x40 // tree: directory id, name → entry
	Directories Table = 0x41 // tree: directory id → directory
	Inodes      Table = 0x42 // tree: inode number → version that has hard links

	Uploads     Table = 0x50 // objects: bucket id, key, upload id → multipart upload
	Parts       Table = 0x51 // objects: upload id, part number → part
	DeadUploads Table = 0x52 // objects: id of an upload or a bucket whose parts or uploads wait to be dropped

	Drafts   Table = 0x60 // files: inode number → saved draft
	Sessions Table = 0x61 // files, from format 2 on: session id → a mount on another machine
	Receipts Table = 0x62 // files, from format 2 on: session id, call number → what the call changed
	Traces   Table = 0x63 // files, from format 2 on: inode number → what became of a file that a session may have open

	Outbox  Table = 0x70 // outbox: endpoint, position → message
	Cursors Table = 0x71 // lifecycle and other scans: job → place to resume from
	Remotes Table = 0x72 // catalog: copies in cloud pools that are shared, or wait to be deleted

	Secrets Table = 0x80 // access: the key that seals temporary credentials
	Holders Table = 0x81 // access, from format 2 on: name in an LDAP directory → the entry that has it
	Clients Table = 0x82 // clients, from format 2 on: the machines that may mount, their tokens, and a single machine's authority
)

// Key returns the table's byte followed by each id in big-endian order, with
// room to append a short name.
func (t Table) Key(ids ...uint64) []byte {
	key := make([]byte, 1, 64) // a constant, so that it can lie on the stack
	key[0] = byte(t)
	for _, id := range ids {
		key = binary.BigEndian.AppendUint64(key, id)
	}
	return key
}

// End returns the first key after all those that start with prefix, or nil if
// there is none.
func End(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			end := append([]byte(nil), prefix[:i+1]...)
			end[i]++
			return end
		}
	}
	return nil
}

// AppendPrefix appends text so that the result is a prefix of what AppendName
// gives for every name that starts with text.
func AppendPrefix(key []byte, text string) []byte {
	for i := range len(text) {
		key = append(key, text[i])
		if text[i] == 0 {
			key = append(key, 0xff)
		}
	}
	return key
}

// AppendName appends a name of any bytes and a terminator, so that keys sort by
// the name first, whatever follows it.
func AppendName(key []byte, name string) []byte { return append(AppendPrefix(key, name), 0, 1) }

// CutName undoes AppendName: it appends the name at the start of rest to name,
// and returns that and what follows.
func CutName(name, rest []byte) (_, after []byte) {
	for {
		piece, tail, _ := bytes.Cut(rest, []byte{0})
		name = append(name, piece...)
		if len(tail) == 0 || tail[0] != 0xff {
			return name, tail[min(1, len(tail)):]
		}
		name, rest = append(name, 0), tail[1:]
	}
}
