package s3select_test

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/s3api/s3select"
	"github.com/basaltstore/basalt/s3api/s3select/sql"
)

type account struct{ reserved int64 }

func (a *account) Reserve(bytes int64) error {
	a.reserved += bytes
	return nil
}

func liveBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// longest repeats an item as often as a statement has room for.
func longest(before, item, after string) string {
	return before + strings.Repeat(item, (sql.MaxLength-len(before)-len(after))/len(item)) + after
}

func TestAQueryReservesAllThatItHolds(t *testing.T) {
	const from, csv, json = " FROM S3Object", "<CSV><FileHeaderInfo>USE</FileHeaderInfo></CSV>", "<JSON/>"
	// Each object has enough after its first record to be read again while that record's memory is held.
	short := "a,b\n1," + strings.Repeat("%", 1000) + "\n" + strings.Repeat("#"+strings.Repeat("x", 999)+"\n", 600)
	blanks := strings.Repeat(strings.Repeat(" ", 200_000)+"{}", 12)
	queries := []query{
		{sql: "SELECT *" + from, in: json, data: "{" + strings.Repeat(`"":1,`, 200_000) + `"":1}` + blanks},
		{sql: `SELECT a=A OR "a"=s.a` + from + " s", in: json, data: `{"a":"` + strings.Repeat(`x\n`, 300_000) + `"}` + blanks},
		{sql: "SELECT UPPER(LOWER(UPPER(a)))=LOWER(UPPER(LOWER(a)))" + from, in: csv, data: "a\n" + strings.Repeat(`"`+strings.Repeat(`x""`, 330_000)+"\"\n", 3)},
		{sql: longest("SELECT a"+from+" WHERE a IN (", "2,", "1)"), in: csv, data: short},
		{sql: longest("SELECT a"+from+" WHERE ", "a LIKE b OR ", "TRUE"), in: csv, data: short},
		{sql: longest("SELECT a"+from+" WHERE ", "a LIKE '"+strings.Repeat("%", 600)+"x' OR ", "TRUE"), in: csv, data: short},
	}
	for _, item := range []string{"a,", "-a,", "a<1,", "a+a+a+a+a+a+a+a,", "a||a,", "+-+-+-+-+-+-+-+-a,", "a BETWEEN 1 AND 1,"} {
		queries = append(queries, query{sql: longest("SELECT ", item, "a"+from), in: csv, data: short})
	}
	for _, q := range queries {
		job, err := q.prepare(t)
		must(t, err)
		var a account
		job.Account = &a
		before, object, excess := liveBytes(), objectOf(q.data), int64(-1<<62)
		watched := s3select.Object{Size: object.Size, ReadAt: func(ctx context.Context, dst []byte, offset int64) (int, error) {
			excess = max(excess, liveBytes()-before-a.reserved)
			return object.ReadAt(ctx, dst, offset)
		}}
		name := fmt.Sprintf("%.50s", q.sql)
		if err := s3select.NewRunner(s3select.MinMemory).Run(t.Context(), job, watched, io.Discard); err != nil || excess > 0 {
			t.Errorf("%s: reserved %d bytes, and held %d more: %v", name, a.reserved, excess, err)
		}
	}
}
