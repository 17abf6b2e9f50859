package simulation

import (
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync"
)

// traceRequests is how many of the clients' last requests a failure shows.
const traceRequests = 100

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
	events   *Events
	mu       sync.Mutex
	lines    []line
	requests int
}

type line struct {
	text    string
	request int // its number, if it is a client's
}

func (t *trace) note(kind, format string, args ...any) {
	t.events.add(kind)
	t.add(kind + ": " + fmt.Sprintf(format, args...))
}

// request is note for a client's step.
func (t *trace) request(kind, format string, args ...any) {
	t.events.add(kind)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.requests++
	t.lines = append(t.lines, line{"  " + kind + ": " + fmt.Sprintf(format, args...), t.requests})
}

func (t *trace) add(text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, line{text: text})
}

func (t *trace) rebuilding(done, total int64) {
	if done == total {
		t.note("index rebuilt", "")
	}
}

// Write takes a line of the core's log, without its time.
func (t *trace) Write(entry []byte) (int, error) {
	_, rest, _ := strings.Cut(strings.TrimSpace(string(entry)), " ")
	t.add(fmt.Sprintf("    %.300s", rest))
	return len(entry), nil
}

func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var text strings.Builder
	for _, l := range t.lines {
		if l.request == 0 || l.request > t.requests-traceRequests {
			text.WriteString(l.text + "\n")
		}
	}
	return text.String()
}

func stacks() []byte {
	all := make([]byte, mib)
	return all[:runtime.Stack(all, true)]
}
