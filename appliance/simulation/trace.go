package simulation

import (
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync"
)

// traceLines is how many of the last steps a failure shows.
const traceLines = 120

// Events counts what runs have done, by kind, so that a test can tell that they
// reach what they are meant to. The zero value is ready, and runs may share it.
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

// trace is the story of one run: its steps, and the core's log between them.
type trace struct {
	events *Events
	mu     sync.Mutex
	lines  []string
}

func (t *trace) note(kind, format string, args ...any) {
	t.events.add(kind)
	t.add(kind + ": " + fmt.Sprintf(format, args...))
}

func (t *trace) add(line string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, line)
}

func (t *trace) rebuilding(done, total int64) {
	if done == total {
		t.note("index rebuilt", "")
	}
}

// Write takes a line of the core's log.
func (t *trace) Write(line []byte) (int, error) {
	_, rest, _ := strings.Cut(strings.TrimSpace(string(line)), " ")
	t.add(fmt.Sprintf("    %.300s", rest))
	return len(line), nil
}

func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lines[0] + "\n...\n" + strings.Join(t.lines[max(1, len(t.lines)-traceLines):], "\n")
}

func stacks() []byte {
	all := make([]byte, mib)
	return all[:runtime.Stack(all, true)]
}
