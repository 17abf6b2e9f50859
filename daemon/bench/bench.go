// Package bench measures an S3 server with a fixed set of workloads, in a bucket
// that it makes and removes. Every byte that it reads is compared with what it wrote.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math/bits"
	random "math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	kiB = 1 << 10
	miB = 1 << 20

	maxObjects = 2_000_000 // of one workload, which bounds the memory for their latencies
)

// Options choose what is measured.
type Options struct {
	Each  time.Duration  // the length of a workload
	Space int64          // the most bytes that the bucket holds
	Only  *regexp.Regexp // chooses groups of workloads by name
}

// Result is the outcome of a workload.
type Result struct {
	Name              string  `json:"name"`
	Connections       int     `json:"connections"`
	Requests          int     `json:"requests"`
	RequestsPerSecond float64 `json:"requests_per_second"`
	MiBPerSecond      float64 `json:"mib_per_second"`
	// The latencies that half, 99% and 99.9% of the requests kept to.
	P50  float64 `json:"p50_ms"`
	P99  float64 `json:"p99_ms"`
	P999 float64 `json:"p999_ms"`
}

// group is the workloads on objects of one kind.
type group struct {
	name        string
	size        int64
	connections int
	bytes       func() source
	metadata    bool // HEAD, listing and DELETE are measured too
	ranges      bool // there is one object, which is read in ranges
}

func groups() []group {
	noise, prose := sync.OnceValue(noise), sync.OnceValue(prose)
	return []group{
		{name: "1KiB", size: kiB, connections: 32, bytes: noise, metadata: true},
		{name: "1KiB one client", size: kiB, connections: 1, bytes: noise},
		{name: "64KiB", size: 64 * kiB, connections: 32, bytes: noise},
		{name: "1MiB", size: miB, connections: 16, bytes: noise},
		{name: "32MiB", size: 32 * miB, connections: 4, bytes: noise},
		{name: "32MiB text", size: 32 * miB, connections: 4, bytes: prose},
		{name: "1GiB text", size: 1024 * miB, connections: 8, bytes: prose, ranges: true},
	}
}

// run is one group on one bucket.
type run struct {
	group
	Options
	target  *Target
	bucket  string
	report  func(Result)
	written atomic.Int64 // every object that may exist has a lower number
}

// Run measures the groups that fit the space, and reports each result as it comes.
func Run(ctx context.Context, target *Target, options Options, report func(Result)) (err error) {
	bucket := "/bench-" + strings.ToLower(rand.Text())
	once := func(ctx context.Context, method string) error {
		c, err := target.dial(ctx)
		if err != nil {
			return err
		}
		defer c.close()
		return c.do(call{method: method, path: bucket})
	}
	if err := once(ctx, http.MethodPut); err != nil {
		return err
	}
	for _, g := range groups() {
		if err == nil && g.size <= options.Space && options.Only.MatchString(g.name) {
			r := &run{group: g, Options: options, target: target, bucket: bucket, report: report}
			err = cmp.Or(r.measure(ctx), r.clear(context.WithoutCancel(ctx)))
		}
	}
	if left := once(context.WithoutCancel(ctx), http.MethodDelete); left != nil {
		return errors.Join(err, fmt.Errorf("the bucket %s is left: %w", bucket[1:], left))
	}
	return cmp.Or(ctx.Err(), err)
}

// path spreads the keys over folders, and writes them in no order.
func (r *run) path(object int64) string {
	return fmt.Sprintf("%s/%x/%08x", r.bucket, object%16, bits.Reverse32(uint32(object/16)))
}

func (r *run) measure(ctx context.Context) error {
	data, count := r.bytes(), min(r.Space/r.size, maxObjects)
	if r.ranges {
		count = 1
	}
	put, err := r.drive(ctx, "put "+r.name, r.size, count, r.Each, func(c *connection, n int64) error {
		r.written.Add(1)
		return c.do(call{method: http.MethodPut, path: r.path(n), body: data.stretch(n, 0, r.size)})
	})
	if err != nil {
		return err
	}
	count = int64(put.Requests)
	read := func(length int64) func(*connection, int64) error {
		return func(c *connection, _ int64) error {
			n, from := random.Int64N(count), random.Int64N(r.size-length+1)
			want := &expectation{data.stretch(n, from, length)}
			err := c.do(call{method: http.MethodGet, path: r.path(n), from: from, length: length % r.size, reply: want})
			if err == nil && len(want.rest) > 0 {
				err = errWrongBytes
			}
			return err
		}
	}
	timed := func(name string, size int64, request func(*connection, int64) error) {
		var result Result
		if err == nil {
			result, err = r.drive(ctx, name+" "+r.name, size, -1, r.Each, request)
		}
		if err == nil {
			r.report(result)
		}
	}
	if r.ranges {
		timed("range 4KiB of", 4*kiB, read(4*kiB))
		timed("range 1MiB of", miB, read(miB))
		return err
	}
	r.report(put)
	if timed("get", r.size, read(r.size)); r.metadata {
		timed("head", 0, func(c *connection, _ int64) error {
			return c.do(call{method: http.MethodHead, path: r.path(random.Int64N(count))})
		})
		timed("list", 0, func(c *connection, _ int64) error {
			return c.do(call{method: http.MethodGet, path: r.bucket, query: fmt.Sprintf("list-type=2&start-after=%d", random.IntN(4))})
		})
	}
	return err
}

// clear deletes every object, however long that takes.
func (r *run) clear(ctx context.Context) error {
	if r.written.Load() == 0 {
		return nil
	}
	result, err := r.drive(ctx, "delete "+r.name, 0, r.written.Load(), 24*time.Hour, func(c *connection, n int64) error {
		return c.do(call{method: http.MethodDelete, path: r.path(n)})
	})
	if err == nil && r.metadata {
		r.report(result)
	}
	return err
}

// drive makes requests with the numbers from zero on, until the time is up or count, if it isn't negative, is reached.
func (r *run) drive(ctx context.Context, name string, size, count int64, limit time.Duration, request func(*connection, int64) error) (Result, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var running sync.WaitGroup
	latencies, began := make([][]time.Duration, r.connections), time.Now()
	for i := range latencies {
		running.Go(func() {
			c, err := r.target.dial(ctx)
			if err != nil {
				fail(err)
				return
			}
			defer c.close()
			for start := time.Now(); ctx.Err() == nil && (start.Sub(began) < limit || next.Load() == 0); {
				n := next.Add(1) - 1
				if count >= 0 && n >= count {
					return
				}
				if err := request(c, n); err != nil {
					fail(err)
				}
				end := time.Now()
				latencies[i], start = append(latencies[i], end.Sub(start)), end
			}
		})
	}
	if running.Wait(); ctx.Err() != nil {
		return Result{}, context.Cause(ctx)
	}
	seconds, all := time.Since(began).Seconds(), slices.Concat(latencies...)
	slices.Sort(all)
	within := func(thousandths int) float64 { return all[len(all)*thousandths/1000].Seconds() * 1000 }
	rate := float64(len(all)) / seconds
	return Result{name, r.connections, len(all), rate, rate * float64(size) / miB, within(500), within(990), within(999)}, nil
}
