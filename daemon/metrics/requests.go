// Package metrics measures the daemon, for Prometheus and for the console's charts.
package metrics

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/basaltstore/basalt/daemon/api"
)

const namespace = "basalt"

// Source is what a scrape asks for the state of the appliance.
type Source interface {
	Status(context.Context) (api.Status, error)
	Tenants(context.Context) ([]api.Tenant, error)
}

// Metrics is all that is measured.
type Metrics struct {
	Rates

	registry *prometheus.Registry
	requests *prometheus.CounterVec
	latency  *prometheus.HistogramVec
	statuses [600]string // so that counting a request allocates nothing
}

// New returns metrics that start from zero.
func New(source Source) *Metrics {
	m := &Metrics{
		registry: prometheus.NewRegistry(),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Namespace: namespace, Name: "s3_requests_total", Help: "S3 requests answered.",
		}, []string{"operation", "status"}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Namespace: namespace, Name: "s3_request_duration_seconds", Help: "Time from a request's headers to its answer's end.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 60},
		}, []string{"operation"}),
	}
	for status := range m.statuses {
		m.statuses[status] = strconv.Itoa(status)
	}
	m.registry.MustRegister(m.requests, m.latency, stateCollector{source},
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Namespace: namespace, Name: "s3_received_bytes_total", Help: "Bytes of S3 request bodies.",
		}, func() float64 { return float64(m.received.Load()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Namespace: namespace, Name: "s3_sent_bytes_total", Help: "Bytes of S3 response bodies.",
		}, func() float64 { return float64(m.sent.Load()) }))
	prometheus.WrapRegistererWithPrefix(namespace+"_", m.registry).MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Observe counts one S3 request.
func (m *Metrics) Observe(operation string, status int, received, sent int64, took time.Duration) {
	m.requests.WithLabelValues(operation, m.statuses[min(status, len(m.statuses)-1)]).Inc()
	m.latency.WithLabelValues(operation).Observe(took.Seconds())
	m.count(status >= http.StatusInternalServerError, received, sent, took)
}

// Handler serves Prometheus's formats. If a part can't be read, the rest is served.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 8})
}
