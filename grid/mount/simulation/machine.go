package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/client"
)

// program runs on one machine, and starts over in each era.
type program interface {
	// begin follows the end of the era before, if there was one.
	begin(era) error
	step() error
	// end closes its files.
	end() error
	// pace is the longest pause between two steps.
	pace() time.Duration
}

// machine has one mount.
type machine struct {
	*Fleet
	name     string
	index    int
	local    bool // its mount is the head's own, and has no client
	programs []program
	steps    []atomic.Uint64
	author   *author

	boot atomic.Pointer[boot]
	off  atomic.Bool
}

// boot is a machine from one start to its death.
type boot struct {
	*kernel
	machine *machine
	client  *client.Client // nil for a local mount
	alive   context.Context
	die     context.CancelFunc
	// powerless reports whether a local mount has lost its drives.
	powerless func() bool
	// spare keeps its death from ending the client, and reports false if it is too late for that.
	spare func() bool
	// connectedIn is the head under which the client last finished resuming.
	connectedIn atomic.Int64
	// unfenced is the count of evictions as of which the locker has closed its lost files. Until
	// then the client refuses changes to whatever was opened under their locks.
	unfenced atomic.Uint64
	// unmounted says that it has ended in good order, with all its changes synced.
	unmounted atomic.Bool
}

// era is a time in which a mount must keep all its promises. It ends with an eviction, with the machine, or with a full pool.
type era struct {
	*boot
	evictions, squeezes uint64
}

func (b *boot) era() era {
	e := era{boot: b, squeezes: b.machine.squeezes.Load()}
	if b.client != nil {
		e.evictions = b.client.Status().Evictions
	}
	return e
}

func (b *boot) dead() bool { return b.alive.Err() != nil || b.powerless() }

func (e era) over() bool { return e.dead() || e.squeezes%2 == 1 || e.era() != e }

// evicted reports whether the client has said that it lost this era's session.
func (e era) evicted() bool { return e.era().evictions != e.evictions }

// overOnceHeard is over for a mount that may not know yet. It waits until that has reached a head, or ctx ends.
func (e era) overOnceHeard(ctx context.Context) bool {
	if e.over() || e.client == nil {
		return e.over()
	}
	heard := make(chan struct{})
	go func() {
		defer close(heard)
		_, _, _ = e.mount.Space() // if it fails, the era is over
	}()
	select {
	case <-heard:
		return e.over()
	case <-ctx.Done():
		return true
	}
}

func (f *Fleet) addMachine(name string) *machine {
	m := &machine{Fleet: f, name: name, index: len(f.machines)}
	random := func(program int) *rand.Rand { return f.random(100*(m.index+1) + program) }
	m.author = &author{machine: m, random: random(0)}
	m.programs = []program{
		m.author, &reader{machine: m, random: random(1)}, &locker{machine: m, random: random(2)},
		&appender{machine: m, random: random(3)}, &owner{machine: m, random: random(4)},
	}
	m.steps = make([]atomic.Uint64, len(m.programs))
	f.machines = append(f.machines, m)
	return m
}

func (m *machine) newBoot(canExpire bool) *boot {
	b := &boot{kernel: newKernel(canExpire), machine: m, powerless: func() bool { return false }, spare: func() bool { return true }}
	b.alive, b.die = context.WithCancel(m.Context)
	return b
}

func scope() files.Scope {
	return files.Scope{Tenant: coretest.Tenant, FileMode: 0o644, DirMode: 0o755}
}

// connect returns nil if the fleet stops first.
func (m *machine) connect(canExpire bool) *boot {
	b := m.newBoot(canExpire)
	c, err := client.Open(client.Config{
		Context: m.working, Defects: m.Defects, Log: slog.New(clientLog{m.Log(m.name).Handler(), b}),
		Dial: func(ctx context.Context) (net.Conn, error) { return m.Dial(ctx, m.name) }, StreamAfter: 2 << 10,
	}, "/mnt", scope(), b.kernel)
	if err != nil {
		if b.die(); m.working.Err() == nil {
			m.Fail(fmt.Errorf("%s can't mount: %w", m.name, err))
		}
		return nil
	}
	b.client = c
	b.attach(c)
	b.spare = context.AfterFunc(b.alive, c.Abandon)
	return b
}

// keepRunning boots a machine with a client again whenever it has died.
func (m *machine) keepRunning() {
	for random := m.random(m.index + 1); m.working.Err() == nil; pause.For(m.working, glance) {
		if m.off.Load() {
			continue
		}
		if b := m.connect(random.IntN(4) > 0); b != nil {
			b.run(m.working)
		}
	}
}

// run runs the programs until ctx ends or the machine dies, and unmounts.
func (b *boot) run(ctx context.Context) {
	m := b.machine
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.alive, cancel)()
	m.boot.Store(b)
	var programs sync.WaitGroup
	for i, p := range m.programs {
		programs.Go(func() { b.keepWorking(ctx, p, &m.steps[i]) })
	}
	programs.Wait()
	m.boot.Store(nil)
	e := b.era()
	// The client doesn't wait for a head to hear its farewell, so a busy machine may leave this to an eviction.
	if err := b.mount.Sync(); err != nil && e.evictions == 0 && !e.over() {
		m.Fail(fmt.Errorf("%w: the last sync of %s: %w", errRefused, m.name, err))
	}
	b.unmounted.Store(!b.dead())
	if b.spare() {
		_ = b.mount.Close() // it has nothing left to lose
	}
	if b.die(); b.client != nil {
		b.client.Abandon()
	}
}

// keepWorking runs a program in one era after another.
func (b *boot) keepWorking(ctx context.Context, p program, steps *atomic.Uint64) {
	for ; ctx.Err() == nil && !b.dead(); pause.For(ctx, glance) {
		e := b.era()
		if _, locks := p.(*locker); locks {
			b.unfenced.Store(e.evictions)
		} else if b.unfenced.Load() != e.evictions {
			continue
		}
		if err := work(ctx, p, e, steps); err != nil && (!e.over() || unforgivable(err)) {
			b.machine.Fail(fmt.Errorf("%T on %s: %w", p, b.machine.name, err))
		}
	}
}

// unforgivable reports whether a failure counts although its era is over.
func unforgivable(err error) bool { return errors.Is(err, errQuiet) || errors.Is(err, errNotDurable) }

// work runs a program for one era. In a full pool it goes on until its first error.
func work(ctx context.Context, p program, e era, steps *atomic.Uint64) error {
	err := p.begin(e)
	for err == nil && ctx.Err() == nil && !e.dead() && e.era() == e {
		if err = p.step(); err == nil {
			steps.Add(1)
			pause.For(ctx, rand.N(p.pace()))
		}
	}
	return errors.Join(err, p.end())
}

// refused describes the failure of a call, or returns nil.
func refused(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s: %w", errRefused, what, err)
}

// clientLog reads in a client's log why it has lost a session. A busy machine explains a long silence, but not a replay that fails.
type clientLog struct {
	slog.Handler
	boot *boot
}

func (l clientLog) WithAttrs([]slog.Attr) slog.Handler { return l }

func (l clientLog) Handle(ctx context.Context, r slog.Record) error {
	b, m := l.boot, l.boot.machine
	if strings.Contains(r.Message, "is connected") {
		b.connectedIn.Store(int64(m.lastStart()))
	}
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "cause" && strings.Contains(r.Message, "lost its session") {
			go b.judgeLoss(a.Value.String(), int(b.connectedIn.Load()))
		}
		return true
	})
	return l.Handler.Handle(ctx, r)
}

func (b *boot) judgeLoss(cause string, connectedIn int) {
	m := b.machine
	switch {
	case b.dead():
	case strings.Contains(cause, "grace"):
		m.Note("evicted", "%s", m.name)
	case strings.Contains(cause, "somebody else") && m.lateSince(connectedIn):
		m.Note("overtaken", "%s", m.name)
	case m.squeezes.Load() > 0 && (strings.Contains(cause, "could not save") || strings.Contains(cause, "room") || strings.Contains(cause, "full")):
		m.Note("lost to a full pool", "%s", m.name)
	default:
		m.Fail(fmt.Errorf("%w: %s: %s", errNotReplayed, m.name, cause))
	}
}
