package forward

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/grid/direct"
)

// Target says where requests are served. The zero value means that there is no head.
type Target struct {
	Node string // the head
	Term uint64
	// S3 and Admin are set only on the head itself, while it serves such requests.
	S3, Admin http.Handler
	// Lender, if it is set along with S3, lets other nodes move large bodies themselves.
	Lender direct.Lender
}

// Route tells a node where requests are served.
type Route interface {
	// Current returns the target, and a channel that is closed when it changes. It is called for each request.
	Current() (Target, <-chan struct{})
}

// Switch is a Route that is set by hand. Its zero value has no head.
type Switch struct{ watched[Target] }

// Current implements Route.
func (s *Switch) Current() (Target, <-chan struct{}) { return s.load() }

// Set changes the target. Requests that wait on another node or another term end at once.
func (s *Switch) Set(target Target) { s.store(target) }

// watched is a value whose changes can be awaited. Reading it takes no lock.
type watched[T any] struct{ current atomic.Pointer[revision[T]] }

type revision[T any] struct {
	value    T
	replaced chan struct{}
}

func (w *watched[T]) load() (T, <-chan struct{}) {
	if w.current.Load() == nil {
		w.current.CompareAndSwap(nil, &revision[T]{replaced: make(chan struct{})})
	}
	current := w.current.Load()
	return current.value, current.replaced
}

func (w *watched[T]) store(value T) {
	if old := w.current.Swap(&revision[T]{value, make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// Dial connects to the Head of a node. The context bounds only the dialing.
type Dial func(ctx context.Context, node string) (net.Conn, error)

// Settings are those of both sides. Zero values take the defaults.
type Settings struct {
	Hold      time.Duration // how long an S3 request waits for a head; 15 s
	AdminHold time.Duration // how long an admin request does; 5 s
	// Silence is how long the head may leave a ping unanswered before the requests that wait on it end. It is a
	// third of Hold by default. A node pings ten times in it, and the head gives a silent node three times as long.
	Silence time.Duration
	Probe   time.Duration // how long `OPTIONS /` waits for the head's answer; 1 s
	Idle    time.Duration // how long an unused connection is kept; 30 s
	Log     *slog.Logger
	// Direct moves a node's large bodies. Without it they pass through the head.
	Direct *direct.Node
}

func (s Settings) withDefaults() Settings {
	s.Hold = cmp.Or(s.Hold, 15*time.Second)
	s.AdminHold = cmp.Or(s.AdminHold, 5*time.Second)
	s.Silence = cmp.Or(s.Silence, s.Hold/3)
	s.Probe = cmp.Or(s.Probe, time.Second)
	s.Idle = cmp.Or(s.Idle, 30*time.Second)
	s.Log = cmp.Or(s.Log, slog.New(slog.DiscardHandler))
	return s
}

func (s Settings) pingInterval() time.Duration { return s.Silence / 10 }
