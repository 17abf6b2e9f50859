package metrics

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
)

const (
	sampleInterval = 2 * time.Second
	keptSamples    = int(15 * time.Minute / sampleInterval)

	// Latencies from a microsecond to an hour fall into steps that are 19% apart.
	stepsPerDoubling = 4
	latencySteps     = 32 * stepsPerDoubling
)

// Rates keeps the last quarter of an hour of S3 traffic.
type Rates struct {
	received, sent, failed atomic.Int64
	latencies              [latencySteps]atomic.Int64 // since the last sample

	mu      sync.Mutex
	samples []api.Sample
	last    struct{ received, sent int64 }
}

func (r *Rates) count(failed bool, received, sent int64, took time.Duration) {
	if failed {
		r.failed.Add(1)
	}
	r.received.Add(received)
	r.sent.Add(sent)
	step := int(stepsPerDoubling * math.Log2(float64(max(1, took.Microseconds()))))
	r.latencies[min(step, latencySteps-1)].Add(1)
}

// Run takes samples until ctx ends.
func (r *Rates) Run(ctx context.Context) {
	previous := time.Now()
	pause.Every(ctx, sampleInterval, func(context.Context) {
		now := time.Now()
		r.sample(now, now.Sub(previous).Seconds())
		previous = now
	})
}

func (r *Rates) sample(now time.Time, seconds float64) {
	var counts [latencySteps]int64
	var requests int64
	for step := range counts {
		counts[step] = r.latencies[step].Swap(0)
		requests += counts[step]
	}
	quantile := func(share float64) float64 {
		var below int64
		for step, count := range counts {
			if below += count; count > 0 && float64(below) >= share*float64(requests) {
				return math.Exp2((float64(step)+0.5)/stepsPerDoubling) / 1e6
			}
		}
		return 0
	}
	received, sent := r.received.Load(), r.sent.Load()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.samples = append(r.samples[max(0, len(r.samples)-keptSamples+1):], api.Sample{
		Time:                   now,
		RequestsPerSecond:      float64(requests) / seconds,
		ErrorsPerSecond:        float64(r.failed.Swap(0)) / seconds,
		ReceivedBytesPerSecond: float64(received-r.last.received) / seconds,
		SentBytesPerSecond:     float64(sent-r.last.sent) / seconds,
		MedianSeconds:          quantile(0.5),
		P99Seconds:             quantile(0.99),
	})
	r.last.received, r.last.sent = received, sent
}

// Samples returns the samples, oldest first.
func (r *Rates) Samples() []api.Sample {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]api.Sample{}, r.samples...)
}
