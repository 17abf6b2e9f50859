package parquetrows

import (
	"encoding/binary"
	"errors"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

const (
	magic = "PAR1"
	// objectCost is the most memory that one of a footer's structures takes, and
	// footerCost the most that any other byte of it does.
	objectCost, footerCost = 128, 3
)

// footer and the types below it are the parts of parquet.thrift's FileMetaData that a query needs.
// The rest is skipped, so it takes no memory, and a writer's way of filling it can't fail a query.
type footer struct {
	Schema       []format.SchemaElement `thrift:"2,required"`
	RowGroups    []rowGroup             `thrift:"4,required"`
	ColumnOrders []format.ColumnOrder   `thrift:"7,optional"`
}

type rowGroup struct {
	Columns []columnChunk `thrift:"1,required"`
	NumRows int64         `thrift:"3,required"`
}

type columnChunk struct {
	MetaData chunkMetadata `thrift:"3,optional"`
}

type chunkMetadata struct {
	Type                 format.Type             `thrift:"1,required"`
	Codec                format.CompressionCodec `thrift:"4,required"`
	NumValues            int64                   `thrift:"5,required"`
	TotalCompressedSize  int64                   `thrift:"7,required"`
	DataPageOffset       int64                   `thrift:"9,required"`
	DictionaryPageOffset int64                   `thrift:"11,optional"`
	Statistics           statistics              `thrift:"12,optional"`
}

type statistics struct {
	MaxValue []byte `thrift:"5,optional"`
	MinValue []byte `thrift:"6,optional"`
}

// start returns where a column's first page is.
func (m *chunkMetadata) start() int64 {
	if m.DictionaryPageOffset > 0 && (m.DictionaryPageOffset < m.DataPageOffset || m.DataPageOffset == 0) {
		return m.DictionaryPageOffset
	}
	return m.DataPageOffset
}

func (r *reader) decodeFooter() (f footer, _ error) {
	var tail [8]byte
	if _, err := r.file.ReadAt(tail[:], max(r.file.Size-8, 0)); err != nil || string(tail[4:]) != magic {
		return f, errors.New("the object doesn't end in PAR1: it is not Parquet, is cut short, or is encrypted")
	}
	var held int64
	size := int64(binary.LittleEndian.Uint32(tail[:]))
	if size > r.file.Size-12 {
		return f, errors.New("it is longer than the file")
	}
	if err := r.charge(&held, size*footerCost); err != nil {
		return f, err
	}
	encoded := make([]byte, size)
	if _, err := r.file.ReadAt(encoded, r.file.Size-8-size); err != nil {
		return f, err
	}
	w := walker{rest: encoded}
	if w.thrift(thriftStruct, 0); w.failed {
		return f, errCounts
	}
	if err := r.charge(&held, held+w.objects*objectCost); err != nil {
		return f, err
	}
	// A signature may follow the structure.
	if err := thrift.Unmarshal(new(thrift.CompactProtocol), encoded[:len(encoded)-len(w.rest)], &f); err != nil {
		return f, err
	}
	if len(f.Schema) == 0 {
		return f, errors.New("it has no schema")
	}
	return f, nil
}

func (r *reader) readFooter() error {
	f, err := r.decodeFooter()
	if err != nil {
		return err
	}
	if _, err = r.addLeaves(f.Schema, leaf{}); err != nil {
		return err
	}
	r.groups, r.ordered = f.RowGroups, len(f.ColumnOrders) == len(r.leaves)
	for _, g := range r.groups {
		// Without a column to read, nothing else would end a count of rows that is wrong.
		if len(g.Columns) != len(r.leaves) || g.NumRows < 0 || g.NumRows > 0 && (len(g.Columns) == 0 || g.NumRows > g.Columns[0].MetaData.NumValues) {
			return errors.New("a row group doesn't fit the schema")
		}
	}
	return nil
}
