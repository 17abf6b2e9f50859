package program

import (
	"bytes"
	"context"
	"log/slog"
	"time"
)

const (
	// MaxWaiting is how many calls may wait in a Queue. More are dropped, and logged.
	MaxWaiting = 256

	loggedBytes = 1 << 10
)

// Queue runs programs one at a time and in order, so that whoever asks never waits for them.
type Queue struct {
	log     *slog.Logger
	waiting chan Call
	abandon context.CancelFunc
	done    chan struct{}
}

// NewQueue returns a running queue.
func NewQueue(log *slog.Logger) *Queue {
	ctx, abandon := context.WithCancel(context.Background())
	q := &Queue{log, make(chan Call, MaxWaiting), abandon, make(chan struct{})}
	go func() {
		defer close(q.done)
		for call := range q.waiting {
			if output, err := Run(ctx, call); err != nil {
				log.Warn("a hook failed", "program", call.Argv[0], "error", err,
					"stderr", string(bytes.TrimSpace(output.Stderr[:min(len(output.Stderr), loggedBytes)])))
			}
		}
	}()
	return q
}

// Add puts a call at the end of the queue. It must not be called after Close.
func (q *Queue) Add(call Call) {
	select {
	case q.waiting <- call:
	default:
		q.log.Warn("dropped a hook: too many are waiting", "program", call.Argv[0], "waiting", MaxWaiting)
	}
}

// Close gives the calls that are left some time to finish.
func (q *Queue) Close(patience time.Duration) {
	close(q.waiting)
	defer q.abandon()
	defer time.AfterFunc(patience, q.abandon).Stop()
	<-q.done
}
