package s3select_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/csv"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

const all = "SELECT * FROM S3Object"

func wide(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func gzipped(members ...string) string {
	var b bytes.Buffer
	for _, member := range members {
		w := gzip.NewWriter(&b)
		_, _ = w.Write([]byte(member))
		_ = w.Close()
	}
	return b.String()
}

func headed(options string) string {
	return "<CSV><FileHeaderInfo>USE</FileHeaderInfo>" + options + "</CSV>"
}

func TestCSVAsPeopleSaveIt(t *testing.T) {
	const file, inGzip = "name,n\nZoë 🙂,1\nb,2\n", "<CompressionType>GZIP</CompressionType>"
	replace := func(from, to string) string { return strings.ReplaceAll(file, from, to) }
	twoStreams, err := hex.DecodeString("425a683931415926535967cc2b27000005db7480104004200000102203900000208008080040002000314c0013429a3d10f49a7a9b153cd441201ed2497c5dc914e142419f30ac9c425a683931415926535932237fd1000001d90000100004100010002000219a68334d32bc5dc914e14240c88dff44")
	must(t, err)
	for _, c := range [][2]string{
		{headedCSV, file},
		{headedCSV, "\uFEFF" + file},
		{headedCSV, replace("\n", "\r\n")},
		{headedCSV, replace("\n", "\r")},
		{headedCSV, replace("\n", "\r\r\n")},
		{headedCSV, strings.TrimSpace(file)},
		{headedCSV, "\n# a comment, \"open\n" + replace("\n", "\n\r\n  \n")},
		{headedCSV, "sep=;\r\n" + replace(",", ";")},
		{headedCSV, "\" Name\",\"N\"\r\n\"Zoë 🙂\",\" 1 \"\r\nb,\"2\""},
		{headedCSV, wide("\uFEFF"+replace("\n", "\r\n"), binary.LittleEndian)},
		{headedCSV, wide("\uFEFF"+file, binary.BigEndian)},
		{headedCSV, wide(file, binary.LittleEndian)},
		{headed(`<FieldDelimiter>\t</FieldDelimiter>`), replace(",", "\t")},
		{headed("<FieldDelimiter>¦</FieldDelimiter><RecordDelimiter>;;</RecordDelimiter>"), "name¦n;;Zoë 🙂¦1;;b¦2;;\n"},
		{headed("<RecordDelimiter>&#13;&#10;</RecordDelimiter>"), file},
		{headed("<Comments>//</Comments>"), "//x\n" + file},
		{headedCSV + inGzip, gzipped(file[:10], "", file[10:])},
		{headedCSV + inGzip, gzipped(wide("\uFEFF"+file, binary.LittleEndian))},
		{headedCSV + "<CompressionType>BZIP2</CompressionType>", string(twoStreams)},
	} {
		query{sql: "SELECT name, n + 1 FROM S3Object", in: c[0], data: c[1], want: "Zoë 🙂,2\nb,3\n"}.check(t)
	}
	checkAll(t, []query{
		{sql: all, in: plainCSV, out: toJSON, data: "\"a\r\nb\",5\" pipe,\"\"\"\",\nc", want: `{"_1":"a\r\nb","_2":"5\" pipe","_3":"\"","_4":""}` + "\n" + `{"_1":"c"}` + "\n"},
		{sql: all, in: `<CSV><QuoteCharacter>'</QuoteCharacter><QuoteEscapeCharacter>\</QuoteEscapeCharacter></CSV>`, data: `'a\',\\\b','c''d'`, want: `"a',\\b",c'd` + "\n"},
		{sql: all, in: "<CSV><FileHeaderInfo>IGNORE</FileHeaderInfo><Comments></Comments></CSV>", data: "a\n#1\n", want: "#1\n"},
		{sql: "SELECT _2 IS MISSING FROM S3Object", in: plainCSV, data: "a\nb,c", want: "true\nfalse\n"},
		{sql: "SELECT COUNT(n) FROM S3Object", in: headedCSV, want: "0\n"},
	})
}

func TestUnreadableInputIsNamed(t *testing.T) {
	const inGzip = plainCSV + "<CompressionType>GZIP</CompressionType>"
	endless := strings.Repeat("a", sql.MaxRecordBytes+10)
	checkAll(t, []query{
		{sql: all, in: plainCSV, data: "\"a\nb\"\nZo\xeb\nc", want: "InvalidTextEncoding: line 3: the byte 0xEB is not UTF-8"},
		{sql: all, in: plainCSV, data: "a\nb\xc3", want: "InvalidTextEncoding: line 2: "},
		{sql: all, in: plainCSV, data: "\xff\xfea\x00\n\x00\x00\xd8b\x00", want: "InvalidTextEncoding: line 2: "},
		{sql: all, in: plainCSV, data: "\xff\xfe\x00\x00a\x00\x00\x00", want: "InvalidTextEncoding: the object is UTF-32"},
		{sql: all, in: plainCSV, data: gzipped("a"), want: "InvalidTextEncoding: the object is compressed"},
		{sql: all, in: inGzip, data: "a,b", want: "TruncatedInput: "},
		{sql: all, in: inGzip, data: gzipped(oneRecord)[:40], want: "TruncatedInput: "},
		{sql: all, in: inGzip, data: gzipped("a\n" + endless), want: "OverMaxRecordSize: line 2: "},
		{sql: all, in: plainCSV, data: "a\n\"b\nc\n", want: "CSVParsingError: line 2: a quote is never closed"},
		{sql: all, in: plainCSV, data: `"a";"b"`, want: "CSVParsingError: line 1: "},
		{sql: all, in: plainCSV, data: strings.Repeat(",", 20_000), want: "OverMaxColumn: line 1: "},
		{sql: "SELECT b FROM S3Object", in: headedCSV, data: "a;b\n", want: `MissingHeaders: line 1: the header has no column b, only ["a;b"]; check FieldDelimiter`},
		{sql: "SELECT a FROM S3Object", in: headedCSV, data: "a,A\n", want: "AmbiguousFieldName: "},
		{sql: "SELECT a FROM S3Object", in: plainCSV, data: "a\n", want: "InvalidColumnIndex: "},
		{sql: "SELECT _3 FROM S3Object", in: plainCSV, data: "a,b\n", want: "InvalidColumnIndex: there is no column _3: the records end at _2"},
		{sql: all, in: lines, data: "{}\n{\"a\":}", want: "JSONParsingError: record 2: at byte 8"},
		{sql: all, in: lines, data: "{}\n{\"a\":\"\xeb\"}", want: "InvalidTextEncoding: record 2: "},
		{sql: all, in: document, data: "[{},{}", want: "JSONParsingError: record 3: "},
		{sql: all, in: document, data: "{}]", want: "JSONParsingError: record 2: "},
		{sql: all, in: document, data: strings.Repeat("[", 20_000), want: "JSONParsingError: "},
		{sql: all, in: document, data: `{"a":"` + endless + endless, want: "OverMaxRecordSize: record 1: "},
		{sql: all, want: "MissingRequiredParameter: "},
		{sql: all, in: plainCSV + lines, want: "ObjectSerializationConflict: "},
		{sql: all, in: "<CSV><FieldDelimiter>\"</FieldDelimiter></CSV>", want: "InvalidRequestParameter: "},
		{sql: all, in: plainCSV + "<CompressionType>XZ</CompressionType>", want: "InvalidCompressionFormat: "},
	})
}

func TestJSONPaths(t *testing.T) {
	const data = `{"skip": [1, {"items": [0]}], "items": [
		{"id": 1, "Tags": ["a", "b\u00e9"], "at": {"x": 1.50, "y": null}},
		{"id": 2, "ID": 1E2, "ok": true}, 3]}`
	for sql, want := range map[string]string{
		"SELECT s.id, s.tags[1], s.at.y, s.at.z FROM S3Object[*].items[*] s":      `{"id":1,"_2":"bé","y":null} {"id":2} {} `,
		"SELECT _1.ID, ok FROM S3Object[*].items WHERE items.ok":                  `{"ID":100,"ok":true} `,
		"SELECT s.at, s.at.x * 2 AS twice FROM S3Object[*].items[0] s":            `{"at":{"x":1.50,"y":null},"twice":3.00} `,
		"SELECT * FROM S3Object[*].items[*] s WHERE s.at IS MISSING":              `{"id":2,"ID":1E2,"ok":true} {"_1":3} `,
		"SELECT v FROM S3Object.items[*].at.* v":                                  `{"v":1.50} {"v":null} `,
		`SELECT s.items[1].id, s."ITEMS" IS MISSING, s.skip[5] FROM S3Object s`:   `{"id":2,"_2":true} `,
		"SELECT COUNT(*), SUM(id) FROM S3Object[*].items[*] WHERE id IS NOT NULL": `{"_1":2,"_2":3} `,
	} {
		query{sql: sql, in: document, out: "<JSON><RecordDelimiter> </RecordDelimiter></JSON>", data: data, want: want}.check(t)
	}
	huge := `{"skip":[` + strings.Repeat(`"0123456789",`, 100_000) + `0],"items":[` + strings.Repeat(`{"n":1,"pad":"0123456789012345"},`, 40_000) + "{}]}"
	checkAll(t, []query{
		{sql: "SELECT n FROM S3Object", in: document, data: `[{"n":1},{"n":2}]`, want: "1\n2\n"},
		{sql: "SELECT s[1] FROM S3Object s", in: lines, data: wide("\uFEFF[1,2]\r\n\r\n[3,4]", binary.LittleEndian), want: "2\n4\n"},
		{sql: "SELECT SUM(n) FROM S3Object[*].items[*]", in: document, data: huge, want: "40000\n"},
	})
}

func TestOutputOptions(t *testing.T) {
	for out, want := range map[string]string{
		plainCSV: "\"a,b\",\"say \"\"x\"\"\",,1.5,2007-01-01\n",
		toJSON:   `{"_1":"a,b","said":"say \"x\"","_3":null,"_4":1.5,"_5":"2007-01-01"}` + "\n",
		"<CSV><FieldDelimiter>.</FieldDelimiter><RecordDelimiter>&#13;&#10;</RecordDelimiter><QuoteCharacter>'</QuoteCharacter></CSV>": "a,b.say \"x\"..'1.5'.2007-01-01\r\n",
		`<CSV><QuoteFields>ALWAYS</QuoteFields><QuoteEscapeCharacter>\</QuoteEscapeCharacter></CSV>`:                                   `"a,b","say \"x\"","","1.5","2007-01-01"` + "\n",
		"<CSV><QuoteFields>NEVER</QuoteFields></CSV>":                                                                                  "InvalidQuoteFields: ",
	} {
		query{sql: "SELECT _1, 'say \"x\"' said, NULL, 1.5, `2007T` FROM S3Object", in: plainCSV, out: out, data: `"a,b"`, want: want}.check(t)
	}
}

func TestCSVSurvivesEveryEdgeOfTheBuffer(t *testing.T) {
	random, pieces := rand.New(rand.NewPCG(1, 2)), []string{"a", "é", "🙂", ",", `"`, "\n", "bcd"}
	var file strings.Builder
	w := csv.NewWriter(&file)
	for file.Len() < 270_000 {
		record := []string{"x", "", ""}
		for range random.IntN(12) {
			record[random.IntN(3)] += pieces[random.IntN(len(pieces))]
		}
		must(t, w.Write(record))
	}
	w.Flush()
	for shift := range 12 {
		query{sql: all, in: plainCSV, data: strings.Repeat("\n", shift) + file.String(), want: file.String()}.check(t)
	}
}

func scanRange(start, end int) string {
	return fmt.Sprintf("<ScanRange><Start>%d</Start><End>%d</End></ScanRange>", start, end)
}

func TestScanRangesDivideTheRecordsAtAnyByte(t *testing.T) {
	for in, data := range map[string]string{
		headedCSV: "\uFEFF# note\r\nn,w\r\n1,é\r\n\r\n22,\"a,b\"\r\n3,c",
		lines:     "\uFEFF" + `{"n":1,"w":"é"}` + "\n\n" + `{"n":22}` + "\r\n" + `{"n":3}` + "\n",
	} {
		for cut := range len(data) {
			q := query{sql: "SELECT n FROM S3Object", in: in, data: data}
			var got string
			for _, q.extra = range []string{scanRange(0, cut), scanRange(cut+1, 1000)} {
				a := q.run(t)
				must(t, a.err)
				got += a.records
			}
			if got != "1\n22\n3\n" {
				t.Errorf("cut after byte %d of %q: %q", cut, data, got)
			}
		}
	}
	checkAll(t, []query{
		{sql: all, in: plainCSV, extra: scanRange(1, 2), data: "a\nbb\nc\n", want: "bb\n"},
		{sql: all, in: plainCSV, extra: "<ScanRange><End>3</End></ScanRange>", data: "a\nbb\nc\n", want: "c\n"},
		{sql: all, in: plainCSV, extra: scanRange(0, 9), data: "\"a\nb\"\n", want: "CSVParsingError: line 1 of the scan range: "},
		{sql: all, in: plainCSV, extra: scanRange(2, 1), want: "InvalidScanRange: "},
		{sql: all, in: document, extra: scanRange(0, 1), want: "UnsupportedScanRangeInput: "},
		{sql: all, in: plainCSV, extra: scanRange(0, 1), data: wide("a\n", binary.BigEndian), want: "UnsupportedScanRangeInput: "},
	})
}

// expectClientsFault demands valid JSON, or a failure that the client is told of.
func expectClientsFault(t *testing.T, q query) {
	a := q.run(t)
	if _, explained := errors.AsType[*value.Error](a.err); a.err != nil && !explained {
		t.Fatalf("%s: %v", q.sql, a.err)
	}
	for line := range strings.Lines(a.records) {
		if !json.Valid([]byte(line)) {
			t.Fatalf("%s gave %q", q.sql, line)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("a,\"b\"\"\r\n\",c\r\n#d\n")
	f.Add(`{"a":[{"b":"\n\"", "c":[1e5, {}]}, 2]} [null]`)
	f.Add(wide("\uFEFFa🙂\n", binary.BigEndian))
	f.Fuzz(func(t *testing.T, data string) {
		for _, in := range []string{plainCSV, headed(`<QuoteEscapeCharacter>\</QuoteEscapeCharacter><RecordDelimiter>;;</RecordDelimiter>`), document} {
			expectClientsFault(t, query{sql: all, in: in, out: toJSON, data: data})
		}
		expectClientsFault(t, query{sql: "SELECT b, c[1] FROM S3Object[*].a[*]", in: document, out: toJSON, data: data})
	})
}
