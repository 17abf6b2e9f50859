package server

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/admin"
)

// state says where the daemon is between two services.
type state int

const (
	starting state = iota
	serving
	stopping
)

// gate lets callers at the service while it is whole. At other times it tells them why not.
type gate struct {
	mu      sync.Mutex
	state   state
	doing   string // what the start is busy with
	shutAt  time.Time
	service *service
	open    context.Context // ends when the gate shuts
	end     context.CancelFunc
	callers sync.WaitGroup
}

func (g *gate) setState(now state) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.state, g.doing = now, ""
}

// stoppingFor returns how long a service has been stopping, or zero.
func (g *gate) stoppingFor() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.state != stopping {
		return 0
	}
	return time.Since(g.shutAt)
}

// showProgress tells whoever asks what a slow start is doing.
func (g *gate) showProgress(doing string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.doing = ": " + doing
}

func (g *gate) admit(s *service) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.state, g.service = serving, s
	g.open, g.end = context.WithCancel(context.Background())
}

// shut ends the contexts of the callers that are inside, and waits for them to leave.
func (g *gate) shut() {
	g.mu.Lock()
	if g.state == serving {
		g.end()
	}
	g.state, g.service, g.shutAt = stopping, nil, time.Now()
	g.mu.Unlock()
	g.callers.Wait()
}

// pass runs call if the gate is open, with a context that ends when it shuts.
func (g *gate) pass(ctx context.Context, call func(context.Context, *service)) error {
	s, open, err := g.enter()
	if err != nil {
		return err
	}
	defer g.callers.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(open, cancel)()
	call(ctx, s)
	return nil
}

func (g *gate) enter() (*service, context.Context, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.state != serving {
		return nil, nil, g.refusalLocked()
	}
	g.callers.Add(1)
	return g.service, g.open, nil
}

// refusal says why the daemon doesn't serve.
func (g *gate) refusal() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.refusalLocked()
}

func (g *gate) refusalLocked() error {
	if g.state == stopping {
		return fault.New(fault.Unavailable, "the daemon is stopping")
	}
	return fault.New(fault.Unavailable, "the daemon is starting"+g.doing)
}

// ServeHTTP passes a request on to the service's routes.
func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := g.pass(r.Context(), func(ctx context.Context, s *service) {
		// Many answers come from memory, which is out of date once another node is the head.
		if err := s.core.Objects.CheckLease(); err != nil {
			admin.Fail(w, err)
			return
		}
		s.routes.ServeHTTP(w, r.WithContext(ctx))
	})
	if err != nil {
		admin.Fail(w, err)
	}
}
