package index

import (
	"context"
	"fmt"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4/table"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/basaltstore/basalt/appliance/storage/store/index/sst"
)

// A compaction that meets damage or a full file system can end the process, from a goroutine where
// nothing recovers. So each must pass admit first. The only call that Badger makes between choosing a
// compaction's tables and reading them is to its tracing span, so the index poses as the tracer.

// roomPoll is how often a compaction that waits for room looks again.
const roomPoll = 100 * time.Millisecond

// watched has the open indexes. Its lock is held while one opens, so that its compactions wait.
var watched struct {
	sync.Mutex
	indexes []*Index
}

var installTracer = sync.OnceFunc(func() { otel.SetTracerProvider(tracerProvider{}) })

type tracerProvider struct{ noop.TracerProvider }

func (tracerProvider) Tracer(string, ...trace.TracerOption) trace.Tracer { return tracer{} }

type tracer struct{ noop.Tracer }

func (t tracer) Start(ctx context.Context, name string, options ...trace.SpanStartOption) (context.Context, trace.Span) {
	if name != "Badger.Compaction" {
		return t.Tracer.Start(ctx, name, options...)
	}
	return ctx, new(compaction)
}

// compaction is the span of one compaction. Its methods run in the compactor's goroutine.
type compaction struct {
	noop.Span
	index *Index
	bytes int64 // of its tables, and so the most that it writes
}

var address = regexp.MustCompile(`0x[0-9a-f]+`)

// SetAttributes is given a description of the compaction, which has the address of each of its tables.
func (c *compaction) SetAttributes(attributes ...attribute.KeyValue) {
	if attributes[0].Key != "Compaction" {
		return
	}
	named := make(map[uintptr]bool)
	for _, text := range address.FindAllString(attributes[0].Value.AsString(), -1) {
		number, _ := strconv.ParseUint(text, 0, 64) // what is too long is no address
		named[uintptr(number)] = true
	}
	watched.Lock()
	indexes := slices.Clone(watched.indexes)
	watched.Unlock()
	for _, ix := range indexes {
		tables := slices.DeleteFunc(slices.Concat(ix.internals.tables(false)...), func(t *table.Table) bool {
			return !named[reflect.ValueOf(t).Pointer()]
		})
		if len(tables) > 0 {
			if c.index = ix; !c.admit(tables) {
				runtime.Goexit() // the compactor's deferred calls leave Badger able to close
			}
			return
		}
	}
}

// admit verifies the tables, and waits for room for their successors. It reports whether to go ahead.
func (c *compaction) admit(tables []*table.Table) bool {
	ix := c.index
	for _, t := range tables {
		c.bytes += t.Size()
	}
	for claimed := ix.compactingBytes.Add(c.bytes); checkDirectory(ix.dir, flushBytes+claimed) != nil; claimed = ix.compactingBytes.Load() {
		select {
		case <-ix.closing:
			return false
		case <-time.After(roomPoll):
		}
	}
	for _, t := range tables {
		file, err := sst.Open(table.IDToFilename(t.ID()), t.Data)
		if err == nil {
			err = file.Verify()
		}
		if err != nil {
			ix.fail(damaged(fmt.Errorf("before a compaction: %w", err)))
		}
	}
	return ix.Err() == nil
}

// End gives up the compaction's claim to room.
func (c *compaction) End(...trace.SpanEndOption) {
	if c.index != nil {
		c.index.compactingBytes.Add(-c.bytes)
	}
}
