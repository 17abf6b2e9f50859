package s3select_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/s3api/s3select"
)

// sales returns a table of about so many bytes, as CSV or as JSON lines.
func sales(size int, in string) string {
	random, layout := rand.New(rand.NewPCG(1, 2)), `{"id":%d,"city":"city %d","amount":%d.%02d,"count":%d,"note":"order of %x"}`+"\n"
	var b []byte
	if in == headedCSV {
		b, layout = []byte("id,city,amount,count,note\n"), "%d,city %d,%d.%02d,%d,order of %x\n"
	}
	for i := 0; len(b) < size; i++ {
		b = fmt.Appendf(b, layout, i, random.IntN(100), random.IntN(1000), random.IntN(100), random.IntN(50), random.Uint64())
	}
	return string(b)
}

func commonQueries() map[string]string {
	return map[string]string{
		"filter":    "SELECT id, note FROM S3Object WHERE city = 'city 7' AND CAST(amount AS FLOAT) > 500",
		"aggregate": `SELECT COUNT(*), SUM(amount), MAX(CAST("count" AS INT)), AVG(amount * 2) FROM S3Object`,
		"strings":   "SELECT UPPER(SUBSTRING(note, 3, 9)) || TRIM(city) FROM S3Object WHERE note LIKE '%a_c%'",
		"all":       all,
	}
}

func runSilently(t testing.TB, q query) {
	job, err := q.prepare(t)
	must(t, err)
	must(t, s3select.NewRunner(s3select.MinMemory).Run(t.Context(), job, objectOf(q.data), io.Discard))
}

func TestCommonQueriesAllocateNothingPerRecord(t *testing.T) {
	for in, out := range map[string]string{headedCSV: plainCSV, lines: toJSON} {
		data := sales(500_000, in)
		for name, sql := range commonQueries() {
			allocations := testing.AllocsPerRun(1, func() { runSilently(t, query{sql: sql, in: in, out: out, data: data}) })
			if records := strings.Count(data, "\n"); int(allocations) > records/10 {
				t.Errorf("%s over %s allocated %v times for %d records", name, in, allocations, records)
			}
		}
	}
}

func TestLimitStopsTheReading(t *testing.T) {
	data := strings.Repeat("1\n", 2<<20)
	for _, in := range []string{plainCSV, lines} {
		a := query{sql: all + " LIMIT 2", in: in, data: data, want: "1\n1\n"}.check(t)
		if a.stats.BytesScanned > 300_000 || a.stats.BytesReturned != 4 {
			t.Errorf("%s: %+v", in, a.stats)
		}
	}
}

func TestStatsCountBothSidesOfDecompression(t *testing.T) {
	data := gzipped(oneRecord)
	a := query{sql: "SELECT n FROM S3Object", in: headedCSV + "<CompressionType>GZIP</CompressionType>", data: data, want: "42\n"}.check(t)
	if a.stats.BytesScanned != len(data) || a.stats.BytesProcessed != len(oneRecord) {
		t.Errorf("%+v", a.stats)
	}
}

func TestSlowQueryKeepsItsClientInformed(t *testing.T) {
	for extra, want := range map[string]string{
		"": "Cont Cont Records Stats End",
		"<RequestProgress><Enabled>true</Enabled></RequestProgress>": "Progress Progress Records Progress Stats End",
	} {
		synctest.Test(t, func(t *testing.T) {
			object := objectOf(oneRecord)
			slow := s3select.Object{Size: object.Size, ReadAt: func(ctx context.Context, dst []byte, offset int64) (int, error) {
				time.Sleep(s3select.Heartbeat * 5 / 2)
				return object.ReadAt(ctx, dst, offset)
			}}
			if a := (query{sql: all, in: plainCSV, extra: extra}).runOn(t, slow); strings.Join(a.events, " ") != want {
				t.Errorf("the events are %v, want %s", a.events, want)
			}
		})
	}
}

func TestDamageIsNotBlamedOnTheFile(t *testing.T) {
	damaged := s3select.Object{Size: 100, ReadAt: func(context.Context, []byte, int64) (int, error) { return 0, fault.Damaged }}
	for _, in := range []string{plainCSV, lines + "<CompressionType>GZIP</CompressionType>", inParquet} {
		if a := (query{sql: all, in: in}).runOn(t, damaged); !errors.Is(a.err, fault.Damaged) || len(a.events) > 0 {
			t.Errorf("%s gave %v after %v", in, a.err, a.events)
		}
	}
}

func TestQueryStopsWhenItsClientHasGone(t *testing.T) {
	job, err := query{sql: all, in: plainCSV}.prepare(t)
	must(t, err)
	endless := s3select.Object{Size: 1 << 60, ReadAt: func(_ context.Context, dst []byte, _ int64) (int, error) {
		return copy(dst, strings.Repeat("a\n", len(dst))), nil
	}}
	client, server := io.Pipe()
	must(t, client.Close())
	if err := s3select.NewRunner(s3select.MinMemory).Run(t.Context(), job, endless, server); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatal(err)
	}
}

func TestACanceledQueryStopsInsideARecord(t *testing.T) {
	job, err := query{sql: all + " WHERE " + strings.Repeat("_1 LIKE _2 OR ", 1000) + "1/0 = 1", in: plainCSV}.prepare(t)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	object := objectOf(strings.Repeat("a", 100_000) + ",%" + strings.Repeat("_", 100) + "b%")
	canceling := s3select.Object{Size: object.Size, ReadAt: func(ctx context.Context, dst []byte, offset int64) (int, error) {
		if offset+int64(len(dst)) >= object.Size {
			cancel()
		}
		return object.ReadAt(ctx, dst, offset)
	}}
	if err := s3select.NewRunner(s3select.MinMemory).Run(ctx, job, canceling, io.Discard); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

func BenchmarkQueries(b *testing.B) {
	for format, in := range map[string]string{"csv": headedCSV, "json": lines} {
		data := sales(16<<20, in)
		for name, sql := range commonQueries() {
			b.Run(format+"-"+name, func(b *testing.B) {
				b.SetBytes(int64(len(data)))
				for b.Loop() {
					runSilently(b, query{sql: sql, in: in, data: data})
				}
			})
		}
	}
}

func TestAQueryThatPanicsWritesNothingAfterwards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		job, err := query{sql: "SELECT * FROM S3Object", in: headedCSV}.prepare(t)
		must(t, err)
		object := s3select.Object{Size: 1, ReadAt: func(context.Context, []byte, int64) (int, error) { panic("planted") }}
		var written strings.Builder
		defer func() {
			bug := recover()
			if time.Sleep(2 * s3select.Heartbeat); bug == nil || written.Len() > 0 {
				t.Errorf("the panic is %v, and %d bytes followed it", bug, written.Len())
			}
		}()
		_ = s3select.NewRunner(s3select.MinMemory).Run(t.Context(), job, object, &written)
	})
}
