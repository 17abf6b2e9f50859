package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"runtime/pprof"
	"strings"
	"sync"
	"time"
)

// traceLines is how many of its last lines a failed run shows.
const traceLines = 400

// Events counts what runs have done, by kind. The zero value is ready, and runs may share it.
type Events struct {
	mu     sync.Mutex
	counts map[string]int
}

func (e *Events) add(kind string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.counts == nil {
		e.counts = map[string]int{}
	}
	e.counts[kind]++
}

// Counts returns the counts so far.
func (e *Events) Counts() map[string]int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.counts)
}

// trace is the story of one run: its steps, and the nodes' logs between them.
type trace struct {
	events *Events
	began  time.Time
	mu     sync.Mutex
	lines  []traceLine
}

type traceLine struct {
	text string
	step bool
}

func newTrace(events *Events) *trace { return &trace{events: events, began: time.Now()} }

func (t *trace) note(kind, format string, args ...any) {
	t.events.add(kind)
	t.add(kind+": "+fmt.Sprintf(format, args...), true)
}

func (t *trace) add(text string, step bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, traceLine{fmt.Sprintf("%7.3f %s\n", time.Since(t.began).Seconds(), text), step})
}

func (t *trace) rebuilding(done, total int64) {
	if done == total {
		t.events.add("index rebuilt")
	}
}

// String returns every step, and the end of the logs.
func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var text strings.Builder
	for i, line := range t.lines {
		if line.step || i >= len(t.lines)-traceLines {
			text.WriteString(line.text)
		}
	}
	return text.String()
}

// logger returns a process's log, which falls silent when alive ends.
func (t *trace) logger(alive context.Context, node string) *slog.Logger {
	return slog.New(slog.NewTextHandler(nodeLog{t, alive, node}, nil))
}

type nodeLog struct {
	trace *trace
	alive context.Context
	node  string
}

// Write takes a line of the log, without its time.
func (l nodeLog) Write(entry []byte) (int, error) {
	if _, rest, _ := strings.Cut(strings.TrimSpace(string(entry)), " "); l.alive.Err() == nil {
		l.trace.add(fmt.Sprintf("    %s %.400s", l.node, rest), false)
	}
	return len(entry), nil
}

// stacks describes all goroutines, with those that are in the same place taken together.
func stacks() string {
	var text strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&text, 1) // a Builder takes every write
	return text.String()
}
