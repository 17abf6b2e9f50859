package s3api

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
)

// sink is a ResponseWriter that costs nothing.
type sink struct {
	headers http.Header
	status  int
}

func (s *sink) Header() http.Header         { return s.headers }
func (s *sink) WriteHeader(status int)      { s.status = status }
func (s *sink) Write(p []byte) (int, error) { return len(p), nil }

func measure(b *testing.B, h *Handler, line string) {
	b.Run(strings.ReplaceAll(line, "/", ""), func(b *testing.B) {
		r, w := signed(b, line, nil), &sink{headers: http.Header{}}
		b.ReportAllocs()
		for b.Loop() {
			clear(w.headers)
			if h.ServeHTTP(w, r); w.status != http.StatusOK {
				b.Fatal(w.status)
			}
		}
	})
}

// fill writes count objects, many at a time so that they share their flushes.
func fill(b *testing.B, h *Handler, count int, body string, key func(i int) string) {
	const writers = 64
	var group sync.WaitGroup
	for first := range writers {
		group.Go(func() {
			for i := first; i < count; i += writers {
				call := objects.Call{Actor: coretest.Root{}, Bucket: "bkt", Key: key(i)}
				_, err := h.config.Objects.Put(b.Context(), call, new(objects.Write), objects.Body{Reader: strings.NewReader(body), Size: int64(len(body))})
				if err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
}

func BenchmarkSmallReads(b *testing.B) {
	h := newHandler(b)
	fill(b, h, 2000, strings.Repeat("x", 1024), func(i int) string { return fmt.Sprintf("dir/%08d", i) })
	measure(b, h, "GET /bkt/dir/00000007")
	measure(b, h, "HEAD /bkt/dir/00000007")
	measure(b, h, "GET /bkt?list-type=2")
}

// BenchmarkHistory shows that neither old versions nor deleted keys slow a read or a listing:
// a hundred times as many cost a few more seeks in the index.
func BenchmarkHistory(b *testing.B) {
	for _, count := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			h := newHandler(b)
			expect(b, h, signed(b, "PUT /bkt?versioning", strings.NewReader("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")), http.StatusOK)
			fill(b, h, count, "x", func(int) string { return "often" })
			gone := func(i int) string { return fmt.Sprintf("gone-%08d", i) }
			fill(b, h, count, "x", gone)
			removals := make([]objects.Removal, count)
			for i := range removals {
				removals[i].Key = gone(i)
			}
			if _, err := h.config.Objects.DeleteMany(objects.Call{Actor: coretest.Root{}, Bucket: "bkt"}, removals, false); err != nil {
				b.Fatal(err)
			}
			measure(b, h, "GET /bkt/often")
			measure(b, h, "GET /bkt?list-type=2")
			measure(b, h, "GET /bkt?versions&prefix=often&max-keys=10")
		})
	}
}
