package s3select_test

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/test/harness"
)

const tableBytes = 1 << 30

func writeTable(b *testing.B) *os.File {
	file, err := os.Create(filepath.Join(b.TempDir(), "sales.csv"))
	harness.Must(b, err)
	b.Cleanup(func() { harness.Must(b, file.Close()) })
	w, random := bufio.NewWriter(file), rand.New(rand.NewPCG(1, 2))
	size, _ := fmt.Fprintln(w, "id,city,amount,items,note")
	for id := 0; size < tableBytes; id++ {
		n, _ := fmt.Fprintf(w, "%d,city %d,%d.%02d,%d,order %x sent from the warehouse by road\n",
			id, random.IntN(100), random.IntN(1000), random.IntN(100), random.IntN(50), random.Uint64())
		size += n
	}
	harness.Must(b, w.Flush())
	return file
}

// BenchmarkSelectBesideMinIO scans 1 GiB of CSV. If minio is on the PATH it does so too, in
// turn with Basalt, and must give the same answers.
func BenchmarkSelectBesideMinIO(b *testing.B) {
	servers := []*s3.Client{harness.Start(b, harness.Options{DriveMiB: 1024}).Client()}
	if url, _ := harness.StartMinIO(b); url != "" {
		servers = append(servers, harness.NewClient(b, url, harness.MainAccount().AccessKey, harness.MainAccount().SecretKey))
	}
	table := writeTable(b)
	for _, client := range servers {
		_, err := table.Seek(0, io.SeekStart)
		harness.Must(b, err)
		_, err = client.PutObject(b.Context(), &s3.PutObjectInput{Bucket: new(harness.NewBucket(b, client, "data").Name), Key: new("sales.csv"), Body: table})
		harness.Must(b, err)
	}
	for _, c := range [][2]string{
		{"filter", "SELECT id, note FROM S3Object WHERE city = 'city 7' AND CAST(amount AS FLOAT) > 900"},
		{"aggregate", "SELECT COUNT(*), MIN(CAST(id AS INT)), MAX(CAST(items AS INT)) FROM S3Object"},
	} {
		b.Run(c[0], func(b *testing.B) { compare(b, servers, c[1]) })
	}
}

func compare(b *testing.B, servers []*s3.Client, sql string) {
	took := make([]time.Duration, len(servers))
	for b.Loop() {
		var want string
		for i, client := range servers {
			start := time.Now()
			a := ask(b, client, request("sales.csv", sql))
			if took[i] += time.Since(start); i == 0 {
				want = a.records
			}
			if a.expect(b, want, ""); !strings.HasSuffix(want, "\n") {
				b.Fatal("the answer is empty")
			}
		}
	}
	for i, unit := range []string{"basalt-MiB/s", "minio-MiB/s"}[:len(servers)] {
		b.ReportMetric(float64(b.N)*(tableBytes>>20)/took[i].Seconds(), unit)
	}
	b.ReportMetric(0, "ns/op")
}
