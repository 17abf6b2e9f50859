package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/grid/mount/host"
	"github.com/basaltstore/basalt/grid/node"
)

const (
	// maxFailedTakeovers is how many may fail in a row, each with every running node attached.
	maxFailedTakeovers = 6
	// overstay is how long a head goes on serving after its term, unless a later one has acknowledged a write.
	overstay = 3 * lease
)

var errNoHead = fault.New(fault.Unavailable, "the node has no core open")

// head is a core that believes, or once believed, that its node is the head.
type head struct {
	*appliance.Core
	engine   *engine.Engine
	takeover *node.Takeover
	process  *process
	host     *host.Host // nil unless the world has mounts
	// term ends with the term, and open when the core is about to close.
	term, open context.Context
	requests   sync.RWMutex // shared by those under way
	// kept makes it serve until the grid is healed, however long after its term that is.
	kept atomic.Bool
}

// unavailable reports whether S3 would answer 503 because of missing nodes or drives.
func unavailable(err error) bool {
	code := fault.CodeOf(err)
	return code == fault.Unavailable || code == fault.ReadOnly
}

// lead does the daemon's part of a term.
func (p *process) lead(ctx context.Context, t *node.Takeover) error {
	m, w := p.machine, p.machine.world
	h := &head{takeover: t, process: p, term: ctx}
	if err := h.openCore(); err != nil {
		return err
	}
	open, closing := context.WithCancel(context.Background())
	h.open = open
	var upkeep sync.WaitGroup
	upkeep.Go(func() { t.Upkeep(open, h.Core) })
	h.hostMounts(&upkeep)
	var cause error
	select {
	case <-t.Born():
		w.trace.note("head", "%s in term %d", m.name, t.Term())
		m.head.Store(h)
		if cause = h.AwaitReopening(ctx); errors.Is(cause, appliance.ErrIndexFailed) && ctx.Err() == nil {
			w.fail(fmt.Errorf("%w: the index of %s has failed: %w", errDamage, m.name, h.Err()))
		}
		h.overstay()
	case <-ctx.Done():
	}
	m.head.Store(nil)
	closing()
	upkeep.Wait()
	h.requests.Lock()
	defer h.requests.Unlock()
	return errors.Join(cause, h.Close())
}

// openCore fails the run if the pool doesn't open, unless missing nodes are to blame.
func (h *head) openCore() (err error) {
	p := h.process
	m, w := p.machine, p.machine.world
	config := appliance.Config{
		Storage:  appliance.Storage{StateDir: m.stateDir, Memory: memoryBytes, Log: p.log, Progress: w.trace.rebuilding},
		Settings: w.settings, KeyFile: m.keyFile(), Now: p.Wall, RemoteMounts: w.mounts != nil,
	}
	h.takeover.Equip(&config)
	opened := config.Opened
	config.Opened = func(ctx context.Context, e *engine.Engine) error {
		h.engine = e
		return opened(ctx, e)
	}
	hadEnough := h.hasEnough()
	switch h.Core, err = appliance.Open(h.term, config); {
	case err == nil:
		w.failedTakeovers.Store(0)
	case h.term.Err() != nil || p.alive.Err() != nil || errors.Is(err, node.ErrRecovering):
	case !unavailable(err), hadEnough && h.hasEnough() && w.failedTakeovers.Add(1) >= maxFailedTakeovers:
		w.fail(fmt.Errorf("%w on %s in term %d: %w", errTakeover, m.name, h.takeover.Term(), err))
	}
	return err
}

// hasEnough reports whether the head has every drive of every node that runs, and at most one doesn't.
func (h *head) hasEnough() bool {
	w := h.process.machine.world
	missing := slices.DeleteFunc(h.takeover.Nodes(), func(s node.Status) bool { return s.Err == nil })
	return !w.driveHarmed.Load() && (len(missing) == 0 || len(missing) == 1 && !w.machine(missing[0].Name).running.Load())
}

func (w *world) machine(name string) *machine {
	return w.machines[slices.IndexFunc(w.machines, func(m *machine) bool { return m.name == name })]
}

// overstay keeps a deposed head open to its clients, as a daemon that is slow to notice would.
func (h *head) overstay() {
	p := h.process
	w := p.machine.world
	if h.term.Err() == nil || errors.Is(context.Cause(h.term), errHandOver) {
		return
	}
	replaced := func() bool { return w.history.lastWrite().term > h.takeover.Term() }
	for began := time.Now(); p.ctx.Err() == nil && (h.kept.Load() || !replaced() && time.Since(began) < overstay); {
		pause.For(p.ctx, glance)
	}
	if replaced() {
		w.trace.note("two heads", "%s still serves term %d", p.machine.name, h.takeover.Term())
		pause.For(p.ctx, lease/4)
	}
}

// keepServing sets whether the core that the machine has open, if any, outlasts its term for as long as a fault does.
func (m *machine) keepServing(keep bool) {
	if h := m.head.Load(); h != nil {
		h.kept.Store(keep)
	}
}

// serve runs a request. If the process dies first, the caller hears nothing of how it ended.
func (h *head) serve(ctx context.Context, request func(context.Context) error) error {
	h.requests.RLock()
	defer h.requests.RUnlock()
	if h.open.Err() != nil {
		return errNoHead
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.open, cancel)()
	err := request(ctx)
	if h.process.alive.Err() != nil || ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return errNoHead
	}
	return err
}

// newestHead returns the open core of the highest term, or nil.
func (w *world) newestHead() (newest *head) {
	for _, m := range w.machines {
		h := m.head.Load()
		if h != nil && h.term.Err() == nil && (newest == nil || h.takeover.Term() > newest.takeover.Term()) {
			newest = h
		}
	}
	return newest
}

// onHead repeats some work, on whichever node is the head, until it succeeds.
func (w *world) onHead(what string, work func(context.Context, *head) error) {
	w.await(what, func(ctx context.Context) error {
		h := w.newestHead()
		if h == nil {
			return errNoHead
		}
		return h.serve(ctx, func(ctx context.Context) error { return work(ctx, h) })
	})
}

var errHandOver = errors.New("the simulation has asked for a new head")

// handOver ends the newest term in good order.
func (w *world) handOver() {
	if h := w.newestHead(); h != nil {
		h.takeover.Resign(errHandOver)
	}
}
