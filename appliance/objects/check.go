package objects

import (
	"encoding/binary"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// CheckUploads compares each of a bucket's unfinished uploads with its parts, and returns their bytes.
func CheckUploads(tx *store.Tx, b *catalog.Bucket, report fsck.Report) (total int64, err error) {
	cursor := tx.Scan(table.Uploads.Key(uint64(b.ID)), table.Uploads.Key(uint64(b.ID)+1))
	defer cursor.Close()
	for cursor.Next() {
		id := record.ID(binary.BigEndian.Uint64(cursor.Key()[len(cursor.Key())-8:]))
		counted, err := tx.Counter(partBytesKey(id))
		if err != nil {
			return 0, err
		}
		found, whole, err := sumParts(tx, id)
		if err != nil {
			return 0, err
		}
		if !whole { // EachPart reports the damage
			found = counted
		}
		report.Counter(partBytesKey(id), counted, found, "the number of bytes in the upload "+FormatUploadID(id))
		total += found
	}
	return total, cursor.Err()
}

func sumParts(tx *store.Tx, upload record.ID) (bytes int64, whole bool, err error) {
	cursor := tx.Scan(partKey(upload, 1), table.Parts.Key(uint64(upload)+1))
	defer cursor.Close()
	for cursor.Next() {
		p, err := record.DecodePart(cursor.Value())
		if err != nil {
			return 0, false, nil
		}
		bytes += p.Content.Size()
	}
	return bytes, true, cursor.Err()
}
