package s3select_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// These tests make files as writers other than parquet-go do.

func encodeThrift[T any](t *testing.T, v T) []byte {
	b, err := thrift.Marshal(new(thrift.CompactProtocol), &v)
	must(t, err)
	return b
}

func withFooter(pages, footer []byte) string {
	return string(slices.Concat([]byte("PAR1"), pages, footer, binary.LittleEndian.AppendUint32(nil, uint32(len(footer))), []byte("PAR1")))
}

// onePage is a file of one required column, which is one page.
type onePage struct {
	physical    format.Type
	encoding    format.Encoding
	codec       format.CompressionCodec
	rows, plain int // plain is the size after decompression
	data        []byte
	statistics  format.Statistics
	lastFields  string // of the footer, as Thrift
}

func (p onePage) file(t *testing.T) string {
	header := format.PageHeader{Type: format.DataPage, CompressedPageSize: int32(len(p.data)), UncompressedPageSize: int32(max(p.plain, len(p.data)))}
	header.DataPageHeader = thrift.New(format.DataPageHeader{NumValues: int32(p.rows), Encoding: p.encoding, Statistics: p.statistics})
	page := append(encodeThrift(t, header), p.data...)
	footer := encodeThrift(t, format.FileMetaData{
		Schema: []format.SchemaElement{{Name: "root", NumChildren: thrift.New[int32](1)}, {Name: "c", Type: thrift.New(p.physical)}},
		RowGroups: []format.RowGroup{{NumRows: int64(p.rows), Columns: []format.ColumnChunk{{MetaData: format.ColumnMetaData{
			Type: p.physical, Codec: p.codec, NumValues: int64(p.rows), TotalCompressedSize: int64(len(page)), DataPageOffset: 4,
		}}}}},
	})
	return withFooter(page, append(footer[:len(footer)-1], p.lastFields+"\x00"...))
}

func TestParquetIgnoresWhatAQueryDoesNotNeed(t *testing.T) {
	seven := onePage{physical: format.Int32, rows: 1, data: []byte{7, 0, 0, 0}}
	for _, seven.lastFields = range []string{
		"\x09\x0a\x1c\x18\x03key\x00", // field 5, a list of one key without a value
		"\x0b\x40\x01\x85\x01k\x02",   // field 32, a map of a string to a number
		"\x0a\x40\x15\x02",            // field 32, a set of a number
		"\x00signature",               // bytes after the structure
	} {
		query{sql: all, in: inParquet, data: seven.file(t), want: "7\n"}.check(t)
	}
	seven.statistics.MaxValue = make([]byte, 200<<10)
	query{sql: all, in: inParquet, data: seven.file(t), want: "7\n"}.check(t)
}

// oldLZ4 writes the deprecated codec LZ4 in one of its forms.
type oldLZ4 struct {
	compress.Codec
	encode func([]byte) []byte
}

func (oldLZ4) CompressionCodec() format.CompressionCodec { return format.Lz4 }

func (c oldLZ4) Encode(dst, src []byte) ([]byte, error) {
	return append(dst[:0], c.encode(src)...), nil
}

func bareLZ4(plain []byte) []byte {
	block := make([]byte, lz4.CompressBlockBound(len(plain)))
	n, _ := lz4.CompressBlock(plain, block, nil) // it can't fail with that much room
	return block[:n]
}

// hadoopLZ4 makes several blocks of several pieces.
func hadoopLZ4(plain []byte) (b []byte) {
	for block := range slices.Chunk(plain, 1000) {
		b = binary.BigEndian.AppendUint32(b, uint32(len(block)))
		for piece := range slices.Chunk(block, 600) {
			b = append(binary.BigEndian.AppendUint32(b, uint32(len(bareLZ4(piece)))), bareLZ4(piece)...)
		}
	}
	return b
}

func framedLZ4(plain []byte) []byte {
	var b bytes.Buffer
	w := lz4.NewWriter(&b)
	_ = w.Apply(lz4.BlockSizeOption(lz4.Block64Kb)) // the size is valid, and a buffer takes every write
	_, _ = w.Write(plain)
	_ = w.Close()
	return b.Bytes()
}

// wideDeltas encodes 2 to 33 numbers in DELTA_BINARY_PACKED with 64-bit arithmetic, whatever their type.
func wideDeltas(width int, numbers ...int64) []byte {
	var deltas []int64
	for i, n := range numbers[1:] {
		deltas = append(deltas, n-numbers[i])
	}
	least, packed := slices.Min(deltas), make([]byte, 32*width/8)
	for bit := range len(deltas) * width {
		packed[bit/8] |= byte(uint64(deltas[bit/width]-least)>>(bit%width)&1) << (bit % 8)
	}
	head := binary.AppendVarint(binary.AppendVarint([]byte{0x80, 1, 4, byte(len(numbers))}, numbers[0]), least)
	return slices.Concat(head, []byte{byte(width), 0xff, 0xff, 0xff}, packed)
}

func TestParquetDeltasMayBeWiderThanTheirColumn(t *testing.T) {
	const want = "2147483647\n-2147483648\n2147483647\n-5\n"
	for _, width := range []int{33, 34, 63, 64, 65} {
		data := wideDeltas(width, math.MaxInt32, math.MinInt32, math.MaxInt32, -5)
		unpadded := len(data) - 32*width/8 + (3*width+7)/8
		for _, size := range []int{len(data), unpadded, unpadded - 1} {
			q := query{sql: all, in: inParquet, want: want}
			if width > 64 || size < unpadded {
				q.want = `ParquetParsingError: row 1, column "c": its counts disagree`
			}
			for _, physical := range []format.Type{format.Int32, format.Int64} {
				q.data = onePage{physical: physical, encoding: format.DeltaBinaryPacked, rows: 4, data: data[:size]}.file(t)
				q.check(t)
			}
		}
	}
}

func TestParquetFloatsOf32BitsKeepTheirPrecision(t *testing.T) {
	type row struct {
		F float32 `parquet:"f"`
	}
	// With a row group each, the statistics must come to the same answers as the rows.
	data := parquetOf(t, []row{{0}, {0.1}, {19.99}, {1 << 30}, {float32(math.Inf(1))}}, parquet.MaxRowsPerRowGroup(1))
	for where, want := range map[string]string{
		"f = 19.99": "19.99", "f = 1.999e1": "19.99", "'19.99' = f": "19.99", "-f = -19.99": "19.99", "f = 19.990000001": "19.99",
		"f IN (0.1, 19.99)": "0.1 19.99", "f BETWEEN 19.99 AND 20": "19.99", "f BETWEEN 0.1 AND 0.1": "0.1", "f * 100 = 1999": "19.99",
		"f < 19.99": "0 0.1", "f <= 0.1": "0 0.1", "f > 0.1 AND f < 20": "19.99", "f <> 19.99 AND f < 20": "0 0.1",
		"f = 1073741824": "1073741800", "f = 1e300": "", "f > 1e300": "+Inf", "f < 1e-300": "0", "f = 19.991": "",
	} {
		if want != "" {
			want = strings.ReplaceAll(want, " ", "\n") + "\n"
		}
		query{sql: all + " WHERE " + where, in: inParquet, data: data, want: want}.check(t)
	}
	checkAll(t, []query{
		{sql: all + " WHERE f = 19.99", in: inParquet, out: toJSON, data: data, want: `{"f":19.99}` + "\n"},
		{
			sql: "SELECT CAST(f AS STRING), CAST(f AS DECIMAL), CAST(f AS FLOAT), CAST(f AS INT), f + f, f * 1e0 FROM S3Object WHERE f = 19.99",
			in:  inParquet, data: data, want: "19.99,19.99,19.99,19,39.98,19.989999771118164\n",
		},
		{sql: "SELECT MIN(f), CAST(MAX(f) AS INT), CAST(SUM(f) AS INT) FROM S3Object WHERE f BETWEEN 1 AND 1e10", in: inParquet, data: data, want: "19.99,1073741824,1073741843\n"},
	})
}

func TestSmallParquetFilesCannotClaimMuchMemory(t *testing.T) {
	// Every column's name repeats that of the structure around it.
	underName := func(length int) string {
		const columns = 20_000
		schema := []format.SchemaElement{{NumChildren: thrift.New[int32](1)}, {Name: strings.Repeat("n", length), NumChildren: thrift.New[int32](columns)}}
		for i := range columns {
			schema = append(schema, format.SchemaElement{Name: fmt.Sprint(i), Type: thrift.New(format.Int32)})
		}
		return withFooter(nil, encodeThrift(t, format.FileMetaData{Schema: schema}))
	}
	for data, want := range map[string]string{
		underName(1 << 20):  "ParquetParsingError: the footer: a column's name is longer",
		underName(60 << 10): "OverMaxParquetBlockSize: ",
		onePage{physical: format.Int32, encoding: format.DeltaBinaryPacked, rows: math.MaxInt32, data: []byte{0}}.file(t): "OverMaxParquetBlockSize: ",
		onePage{physical: format.Int32, codec: format.Lz4, rows: 1, plain: math.MaxInt32, data: []byte{0}}.file(t):        "OverMaxParquetBlockSize: ",
		onePage{physical: format.Int32, codec: format.Lz4, rows: 1, data: bytes.Repeat([]byte{0xff}, 12)}.file(t):         "ParquetParsingError: row 1",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		query{sql: all, in: inParquet, data: data, want: want}.check(t)
		if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 512<<20 {
			t.Errorf("a file of %d bytes took %d", len(data), after.TotalAlloc-before.TotalAlloc)
		}
	}
}
