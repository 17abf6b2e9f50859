package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/grid/mount/client"
	"github.com/basaltstore/basalt/grid/mount/host"
)

// The ways in which mounts fail a run.
var (
	errRefused     = errors.New("a call failed, though its mount was not evicted")
	errUndone      = errors.New("a mount doesn't find what it has made")
	errNotReplayed = errors.New("a mount gave its session up, though nobody had overtaken it")
	errQuiet       = errors.New("an evicted mount's file goes on working")
	errNotDurable  = errors.New("what was synced is lost")
	errOutdated    = errors.New("a mount or S3 serves what has been replaced")
	errHalfFile    = errors.New("S3 serves a file that its writer had not finished")
	errTwoHolders  = errors.New("two hold an exclusive lock")
	errLostWrite   = errors.New("a shared file lacks a write, or has it twice")
	errLeftOver    = errors.New("something is left over")
)

// ErrNoHead is what Surroundings.S3 returns for a request that no head has answered.
var ErrNoHead = errors.New("there is no head")

// Surroundings is what a Fleet needs of the simulation around it.
type Surroundings struct {
	// Context ends at the first failure, which is reported with Fail.
	Context context.Context
	Fail    func(error)
	// Dial connects a machine to whoever it takes for the head.
	Dial func(ctx context.Context, machine string) (net.Conn, error)
	// S3 runs a request at the head, once its host is ready.
	S3 func(request func(context.Context, *objects.Service) error) error
	// Note records a step, Count only counts one, and Log returns a machine's log.
	Count func(kind string)
	Note  func(kind, format string, args ...any)
	Log   func(machine string) *slog.Logger

	Seed    uint64
	Defects client.Defects
}

// Fleet is some machines with mounts, their programs, an S3 client, and the checks of all that those see.
type Fleet struct {
	Surroundings
	machines []*machine
	running  sync.WaitGroup
	working  context.Context // ends when the programs are to stop
	stop     context.CancelFunc

	counters []*counter
	journal  journal
	replaced replacedObjects
	// squeezes rises when the pool begins to fill, and again when it has room. So it is odd while writes may fail.
	squeezes atomic.Uint64
	s3Steps  atomic.Uint64

	mu sync.Mutex
	// starts has a verdict for each head: whether it may have served others before every mount had replayed.
	starts []*start
}

type start struct {
	judged chan struct{}
	late   bool
}

// NewFleet returns a fleet whose machines have yet to start.
func NewFleet(around Surroundings, machines ...string) *Fleet {
	f := &Fleet{Surroundings: around, counters: newCounters()}
	f.working, f.stop = context.WithCancel(f.Context)
	for _, name := range machines {
		f.addMachine(name)
	}
	return f
}

// Watch must be called for each host before it runs. ctx ends when it has stopped. patience is
// the least time for which it waits for the mounts that have something to replay.
func (f *Fleet) Watch(ctx context.Context, h *host.Host, patience time.Duration) {
	s, began := &start{judged: make(chan struct{})}, time.Now()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.starts = append(f.starts, s)
	go func() {
		defer close(s.judged)
		select {
		case <-h.Ready():
		case <-ctx.Done():
		}
		s.late = time.Since(began) >= patience
	}()
}

// lastStart returns the place of the present head among all.
func (f *Fleet) lastStart() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.starts) - 1
}

// lateSince reports whether a head from the one given on has stopped waiting for a mount's replay.
func (f *Fleet) lateSince(first int) bool {
	f.mu.Lock()
	starts := f.starts[max(first, 0):]
	f.mu.Unlock()
	return slices.ContainsFunc(starts, func(s *start) bool {
		<-s.judged
		return s.late
	})
}

// Start makes the buckets and the shared files, and starts the machines and the S3 client.
func (f *Fleet) Start() {
	f.insist("the buckets are made", f.furnish)
	for _, m := range f.machines {
		if !m.local {
			f.running.Go(m.keepRunning)
		}
	}
	f.running.Go(f.useS3)
}

// insist repeats S3 requests until a head has answered them.
func (f *Fleet) insist(what string, request func(context.Context, *objects.Service) error) {
	for f.Context.Err() == nil {
		err := f.S3(request)
		if !errors.Is(err, ErrNoHead) {
			if err != nil {
				f.Fail(fmt.Errorf("%s: %w", what, err))
			}
			return
		}
		pause.For(f.Context, glance)
	}
}

// Progress returns a function that fails until every program has taken some more steps.
func (f *Fleet) Progress(steps uint64) func() error {
	counts := map[string]*atomic.Uint64{"S3": &f.s3Steps}
	for _, m := range f.machines {
		for i, p := range m.programs {
			counts[fmt.Sprintf("%T on %s", p, m.name)] = &m.steps[i]
		}
	}
	goals := map[string]uint64{}
	for name, count := range counts {
		goals[name] = count.Load() + steps
	}
	return func() error {
		for name, count := range counts {
			if count.Load() < goals[name] {
				return fmt.Errorf("%s has not gone on", name)
			}
		}
		return nil
	}
}

// Stop ends the programs and unmounts. Unless the run has failed, the mounts must be able to reach a head.
func (f *Fleet) Stop() {
	f.stop()
	f.running.Wait()
}

// Judge checks the shared files. It follows Stop, once no session is left.
func (f *Fleet) Judge() {
	for _, c := range f.counters {
		f.insist("the counter is judged", c.judge)
	}
	f.insist("the journal is judged", f.journal.judge)
}

func (f *Fleet) random(stream int) *rand.Rand { return rand.New(rand.NewPCG(f.Seed, uint64(stream))) }

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }
