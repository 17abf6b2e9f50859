package audit

import (
	"cmp"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	flushEvery  = 250 * time.Millisecond
	flushAt     = 256 << 10
	maxBuffered = 8 << 20 // and as much again in the writer's hands
	usualLine   = 1024    // what fits is formatted on the stack
)

// Options configure a Log.
type Options struct {
	Dir    string
	Node   uint32           // the ANID of every line
	Now    func() time.Time // nil: time.Now
	Logger *slog.Logger     // hears when the disk fails and recovers; nil: nobody does
}

// Log is an open audit log, safe for concurrent use. A nil *Log discards everything.
type Log struct {
	Options
	file *file

	mu       sync.Mutex
	pending  []byte
	unlogged uint64 // lost since the last line that said so

	written, lost atomic.Uint64
	failing       atomic.Bool

	wake, stop, stopped chan struct{}
	closeErr            error
}

// Open opens the log in a directory, which it creates if need be, and records the start.
func Open(o Options) (*Log, error) {
	if o.Now == nil {
		o.Now = time.Now
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	f, previous, err := openFile(o.Dir, o.Logger)
	if err != nil {
		return nil, err
	}
	l := &Log{Options: o, file: f, wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{})}
	l.system(Start, previous)
	go l.run()
	return l, nil
}

// Close records a clean stop, and writes and syncs what is buffered.
func (l *Log) Close() error {
	if l == nil {
		return nil
	}
	close(l.stop)
	<-l.stopped
	return l.closeErr
}

// Stats counts lines since the start.
type Stats struct {
	Written, Lost uint64
	Failing       bool // the latest write failed
}

// Stats returns the counts.
func (l *Log) Stats() Stats {
	if l == nil {
		return Stats{}
	}
	return Stats{l.written.Load(), l.lost.Load(), l.failing.Load()}
}

// Client records a client's request, which ends now.
func (l *Log) Client(r *Request) {
	if l == nil {
		return
	}
	var room [usualLine]byte
	now, module := l.Now(), "S3RQ"
	if r.Mount != "" {
		module = "FUSE"
	}
	out := begin(room[:0], now, r.Result).optional("ERRC", r.Error).optional("OPER", r.Operation)
	if !r.Started.IsZero() {
		out = out.number("TIME", uint64(max(now.Sub(r.Started).Microseconds(), 0)))
	}
	l.add(out.caller(r).target(r).options(r).end(now, r.Type, module, l.Node, r.Trace))
}

// Admin records a request of the admin.
func (l *Log) Admin(r AdminRequest) {
	if l == nil {
		return
	}
	now := l.Now()
	out := begin(nil, now, ResultOfStatus(r.Status)).text("MRMD", r.Method).text("MPAT", r.Path).text("MPQP", r.Query)
	out = out.address("MSIP", r.Source).text("MUUN", r.User).number32("MRSC", uint32(r.Status))
	l.add(out.end(now, Management, "GMGT", l.Node, 0))
}

// ILM records the work of lifecycle or ILM.
func (l *Log) ILM(e ILMEvent) {
	if l == nil {
		return
	}
	now := l.Now()
	out := begin(nil, now, Success).text("SBAI", string(e.Tenant)).text("PATH", e.Bucket+"/"+e.Key).version(e.Version)
	out = out.text("RULE", e.Rule).optional("LOCS", e.Locations)
	if e.Type == RulesMet {
		out = out.code("STAT", "DONE")
	}
	l.add(out.end(now, e.Type, "ILMX", l.Node, 0))
}

func (l *Log) system(kind Type, result Result) {
	now := l.Now()
	l.add(begin(nil, now, result).end(now, kind, "SYST", l.Node, 0))
}

func (l *Log) add(out line) {
	l.mu.Lock()
	if len(l.pending)+len(out) <= maxBuffered {
		l.pending = append(l.pending, out...)
	} else {
		l.unlogged++
		l.lost.Add(1)
	}
	due := len(l.pending) >= flushAt
	l.mu.Unlock()
	if due && !l.failing.Load() {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
}
