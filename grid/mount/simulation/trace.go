package simulation

import (
	"fmt"
	"log/slog"
	"maps"
	"runtime/pprof"
	"strings"
	"sync"
	"time"
)

const (
	// traceLines is how many of its last lines a failed run shows.
	traceLines  = 80
	clockFormat = "04:05.000"
)

// trace is the story of one run: its steps, and the logs between them.
type trace struct {
	mu     sync.Mutex
	lines  []string
	counts map[string]int
}

func (t *trace) count(kind string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[kind]++
}

func (t *trace) counted() map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}

func (t *trace) note(kind, format string, args ...any) {
	t.count(kind)
	fmt.Fprintf(t, "== %s: %s\n", kind, fmt.Sprintf(format, args...))
}

// Write takes one line.
func (t *trace) Write(line []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines[max(len(t.lines)-traceLines, 0):], time.Now().Format(clockFormat)+" "+string(line))
	return len(line), nil
}

func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Join(t.lines, "")
}

func (t *trace) logger(machine string) *slog.Logger {
	withoutTime := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}
	return slog.New(slog.NewTextHandler(t, &slog.HandlerOptions{ReplaceAttr: withoutTime})).With("on", machine)
}

// stacks describes all goroutines, with those that are in the same place taken together.
func stacks() string {
	var text strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&text, 1) // a Builder takes every write
	return text.String()
}
