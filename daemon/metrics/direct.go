package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/basaltstore/basalt/grid/direct"
)

// WatchDirect adds the metrics of a grid's direct transfers.
func (m *Metrics) WatchDirect(counts func() direct.Counts, loans func() int) {
	counter := func(name, help string, value func(direct.Counts) int64) prometheus.Collector {
		options := prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}
		return prometheus.NewCounterFunc(options, func() float64 { return float64(value(counts())) })
	}
	m.registry.MustRegister(
		counter("grid_direct_written_bytes_total", "Bytes of its clients that this node has written to the drives itself.",
			func(c direct.Counts) int64 { return c.Uploaded }),
		counter("grid_direct_read_bytes_total", "Bytes for its clients that this node has read from the drives itself.",
			func(c direct.Counts) int64 { return c.Downloaded }),
		counter("grid_direct_relayed_bytes_total", "Bytes of this node's large transfers that have passed through the head all the same.",
			func(c direct.Counts) int64 { return c.Relayed }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Namespace: namespace, Name: "grid_loans", Help: "Stripes that this node, as the head, has lent to other nodes to read or write.",
		}, func() float64 { return float64(loans()) }))
}
