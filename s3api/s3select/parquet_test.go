package s3select_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"

	"github.com/basaltstore/basalt/s3api/s3select"
)

func parquetOf[Row any](t testing.TB, rows []Row, options ...parquet.WriterOption) string {
	var b bytes.Buffer
	must(t, parquet.Write(&b, rows, options...))
	return b.String()
}

func TestParquetTypes(t *testing.T) {
	type row struct {
		OK    bool      `parquet:"ok"`
		Small int32     `parquet:"small"`
		Huge  uint64    `parquet:"huge"`
		Ratio float32   `parquet:"ratio"`
		Price int64     `parquet:"price,decimal(2:10)"`
		Wide  [10]byte  `parquet:"wide,decimal(3:22)"`
		Day   int32     `parquet:"day,date"`
		At    time.Time `parquet:"at,timestamp(microsecond)"`
		Place *struct {
			City *string `parquet:"city"`
		} `parquet:"place"`
	}
	rows := []row{{true, -1, math.MaxUint64, 0.5, -1005, [10]byte{0xff}, 19782, time.Unix(-1, 5000), nil}, {Wide: [10]byte{9: 7}, At: time.Unix(0, 0)}}
	rows[1].Place = &struct {
		City *string `parquet:"city"`
	}{new("Zürich")}
	data := parquetOf(t, rows)
	mixed := parquetOf(t, []struct {
		N    int
		List []int
		Raw  []byte
	}{{1, []int{2, 3}, []byte{0xff}}})
	checkAll(t, []query{
		{sql: all, in: inParquet, data: data, want: "true,-1,18446744073709551615,0.5,-10.05,-4722366482869645213.696,2024-02-29,1969-12-31T23:59:59.000005Z,\n" +
			"false,0,0,0,0.00,0.007,1970-01-01,1970-01-01T00:00:00Z,Zürich\n"},
		{sql: "SELECT s.place.CITY FROM S3Object s WHERE day < `2000T`", in: "<PARQUET/>", out: toJSON, data: data, want: `{"CITY":"Zürich"}` + "\n"},
		{sql: "SELECT n FROM S3Object", in: inParquet, data: mixed, want: "1\n"},
		{sql: "SELECT list[0] FROM S3Object", in: inParquet, data: mixed, want: `UnsupportedParquetType: the column "List"`},
		{sql: "SELECT raw FROM S3Object", in: inParquet, data: mixed, want: `InvalidTextEncoding: row 1, column "Raw"`},
		{sql: "SELECT m FROM S3Object", in: inParquet, data: mixed, want: `InvalidKeyPath: the file has no column m, only ["N" "List" "Raw"]`},
		{sql: all, in: inParquet, data: oneRecord, want: "ParquetParsingError: the footer: the object doesn't end in PAR1"},
	})
}

type encodedRow struct {
	ID     int64   `parquet:"id,delta"`
	Small  int32   `parquet:"small,delta"`
	Word   *string `parquet:"word,dict"`
	Prefix string  `parquet:"prefix,delta"`
	Length string  `parquet:"length"`
	Plain  string  `parquet:"plain,plain"`
	Ratio  float64 `parquet:"ratio,split"`
	Odd    *bool   `parquet:"odd"`
}

// encodedRows returns rows and their CSV.
func encodedRows(n int) (rows []encodedRow, csv string) {
	random := rand.New(rand.NewPCG(1, 2))
	var b strings.Builder
	for i := range n {
		r := encodedRow{int64(i), random.Int32(), nil, fmt.Sprintf("key/%05d", i), fmt.Sprint(i % 11), fmt.Sprintf("%x", random.Uint64()), float64(i) / 4, nil}
		word, odd := "", ""
		if i%3 > 0 {
			word, odd = fmt.Sprint("w", i%7), fmt.Sprint(i%2 == 1)
			r.Word, r.Odd = &word, new(i%2 == 1)
		}
		rows = append(rows, r)
		fmt.Fprintf(&b, "%d,%d,%s,%s,%s,%s,%v,%s\n", r.ID, r.Small, word, r.Prefix, r.Length, r.Plain, r.Ratio, odd)
	}
	return rows, b.String()
}

func codecs() []compress.Codec {
	return []compress.Codec{
		&parquet.Uncompressed, &parquet.Snappy, &parquet.Gzip, &parquet.Zstd, &parquet.Lz4Raw, &parquet.Brotli,
		oldLZ4{&parquet.Lz4Raw, hadoopLZ4}, oldLZ4{&parquet.Lz4Raw, bareLZ4}, oldLZ4{&parquet.Lz4Raw, framedLZ4},
	}
}

func TestParquetCodecsEncodingsAndPageVersions(t *testing.T) {
	rows, want := encodedRows(700)
	for _, codec := range codecs() {
		for version := 1; version <= 2; version++ {
			data := parquetOf(t, rows, parquet.Compression(codec), parquet.DataPageVersion(version), parquet.PageBufferSize(2000), parquet.MaxRowsPerRowGroup(400))
			query{sql: all, in: inParquet, data: data, want: want}.check(t)
		}
	}
}

func TestParquetReadsOnlyWhatTheQueryNeeds(t *testing.T) {
	rows, csv := encodedRows(10_000)
	data := parquetOf(t, rows, parquet.MaxRowsPerRowGroup(1000))
	footer := query{sql: "SELECT COUNT(*) FROM S3Object", in: inParquet, data: data, want: "10000\n"}.check(t).stats.BytesScanned
	for where, percent := range map[string]int{
		"id = 4000": 11, "id BETWEEN 999 AND 1000": 21, "2.5 > ratio": 11, "id IN (5, 9999) OR prefix > 'key/09998'": 21,
		"id >= 9000 AND word = 'w1'": 11, "id > 9999": 0, "NOT id < 9999": 100, "length > 9": 100, "id <> 0 AND ratio < 1": 11,
	} {
		q := query{sql: all + " WHERE " + where, in: headedCSV, data: "id,small,word,prefix,length,plain,ratio,odd\n" + csv}
		q.want, q.in, q.data = q.run(t).records, inParquet, data
		if read := q.check(t).stats.BytesScanned - footer; read > len(data)*percent/100 || q.want == "" && percent > 0 {
			t.Errorf("WHERE %s read %d of %d bytes", where, read, len(data))
		}
	}
	if read := (query{sql: "SELECT MAX(small) FROM S3Object", in: inParquet, data: data}).run(t).stats.BytesScanned - footer; read > len(data)/8 {
		t.Errorf("one column read %d of %d bytes", read, len(data))
	}
	first := query{sql: all, in: inParquet, data: data, extra: scanRange(0, len(data)/2)}.run(t).records
	if rest := (query{sql: all, in: inParquet, data: data, extra: scanRange(len(data)/2+1, len(data))}).run(t).records; first == "" || rest == "" || first+rest != csv {
		t.Error("two scan ranges don't divide the rows")
	}
}

// damageable returns a small file whose pages have no checksums, as many writers leave them.
func damageable(t testing.TB, codec compress.Codec, version int) []byte {
	rows, _ := encodedRows(40)
	return withoutPageChecksums(t, []byte(parquetOf(t, rows, parquet.Compression(codec), parquet.DataPageVersion(version))))
}

// withoutPageChecksums gives the checksum of each page the value zero, which stands for none, in as many bytes as it had.
func withoutPageChecksums(t testing.TB, data []byte) []byte {
	file, err := parquet.OpenFile(bytes.NewReader(data), int64(len(data)))
	must(t, err)
	for _, column := range file.Metadata().RowGroups[0].Columns {
		for _, at := range []int64{column.MetaData.DictionaryPageOffset, column.MetaData.DataPageOffset} {
			// It is the fourth of the header's fields, each a byte and then a varint.
			for field := 1; at > 0 && field <= 4; field++ {
				for last := false; !last; {
					if at++; field == 4 {
						data[at] &= 0x80
					}
					last = data[at] < 0x80
				}
				at++
			}
		}
	}
	return data
}

func TestDamagedParquetFailsInsideItsBudget(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	_, want := encodedRows(40)
	for i, codec := range append(codecs(), &parquet.Uncompressed) {
		sound := damageable(t, codec, 1+i/3%2)
		query{sql: all, in: inParquet, data: string(sound), want: want}.check(t)
		for range 40 {
			data := bytes.Clone(sound)
			copy(data[random.IntN(len(data)):], [][]byte{{byte(random.Uint32())}, {0xfe, 0xff, 0xff, 0xff, 0x07}}[random.IntN(2)])
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			expectClientsFault(t, query{sql: all, in: inParquet, out: toJSON, data: string(data)})
			if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > s3select.MinMemory {
				t.Fatalf("a file of %d bytes took %d", len(data), after.TotalAlloc-before.TotalAlloc)
			}
		}
	}
}

func FuzzParquet(f *testing.F) {
	for i, codec := range codecs() {
		f.Add(damageable(f, codec, 1+i%2))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		expectClientsFault(t, query{sql: all + " WHERE id < 30 LIMIT 1000", in: inParquet, out: toJSON, data: string(data)})
	})
}
