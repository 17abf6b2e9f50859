package server

import (
	"context"
	"net/http"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/admin"
)

// gate keeps the admin's requests out while parts are starting or stopping, and tells them why.
type gate struct {
	mu      sync.Mutex
	open    context.Context // nil until the start is complete; ends when the stop begins
	doing   string          // what the start is busy with
	callers sync.WaitGroup
}

func (d *daemon) openGate(context.Context) error {
	open, shut := context.WithCancel(context.Background())
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	d.gate.open = open
	d.onStop(func() error {
		d.gate.mu.Lock()
		shut()
		d.gate.mu.Unlock()
		d.gate.callers.Wait()
		return nil
	})
	return nil
}

// showProgress tells whoever asks what a slow start is doing.
func (d *daemon) showProgress(doing string) {
	d.gate.mu.Lock()
	d.gate.doing = ": " + doing
	d.gate.mu.Unlock()
	d.notify(d.manager.Status(doing))
}

// pass runs call if the gate is open, with a context that ends when it shuts.
func (g *gate) pass(ctx context.Context, call func(context.Context)) error {
	open, err := g.enter()
	if err != nil {
		return err
	}
	defer g.callers.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(open, cancel)()
	call(ctx)
	return nil
}

func (g *gate) enter() (context.Context, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open == nil {
		return nil, fault.New(fault.Unavailable, "the daemon is starting"+g.doing)
	}
	if g.open.Err() != nil {
		return nil, fault.New(fault.Unavailable, "the daemon is stopping")
	}
	g.callers.Add(1)
	return g.open, nil
}

func (g *gate) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := g.pass(r.Context(), func(ctx context.Context) { next.ServeHTTP(w, r.WithContext(ctx)) }); err != nil {
			admin.Fail(w, err)
		}
	})
}
