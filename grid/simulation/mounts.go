package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"

	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/grid/mount/host"
	mounts "github.com/basaltstore/basalt/grid/mount/simulation"
)

const (
	// mountLease and mountGrace are to the head's lease as a real grid's are.
	mountLease = lease * 5 / 3
	mountGrace = 6 * mountLease
)

func mountingMachines() []string { return []string{"client1", "client2"} }

func (m *machine) mountAddress() string { return m.name + ":mounts" }

// addMounts gives a world that has yet to run two machines with mounts. Scenarios start them with w.mounts.Start.
func (w *world) addMounts(seed uint64) {
	w.mounts = mounts.NewFleet(mounts.Surroundings{
		Context: w.ctx, Fail: w.fail, Dial: w.dialAnyNode, S3: w.askAsS3, Note: w.trace.note, Count: w.trace.events.add, Seed: seed,
		Log: func(machine string) *slog.Logger { return w.trace.logger(w.ctx, machine) },
	}, mountingMachines()...)
}

// dialAnyNode is as likely to find a deposed head as the real one.
func (w *world) dialAnyNode(ctx context.Context, from string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, lease/10)
	defer cancel()
	return w.network.Dial(ctx, from, w.machines[rand.N(len(w.machines))].mountAddress())
}

func (w *world) askAsS3(request func(context.Context, *objects.Service) error) error {
	h := w.newestHead()
	if h == nil {
		return mounts.ErrNoHead
	}
	err := h.serve(w.ctx, func(ctx context.Context) error {
		select {
		case <-h.host.Ready():
			// A head whose journal has failed serves S3 what is durable, which lacks the closes that mounts will replay.
			if err := request(ctx, h.Objects); !h.Files.Undone() {
				return err
			}
			return errNoHead
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	if unavailable(err) {
		return mounts.ErrNoHead
	}
	return err
}

// hostMounts serves the mounts, if the world has any, for as long as the core is open to clients.
func (h *head) hostMounts(tasks *sync.WaitGroup) {
	p := h.process
	w := p.machine.world
	if w.mounts == nil {
		return
	}
	config := host.Config{
		Files: h.Files, Lease: mountLease, Grace: mountGrace, MemoryBytes: memoryBytes, Log: p.log,
		LeaseAge: h.takeover.LeaseAge, SincePredecessor: h.takeover.SincePredecessor(),
	}
	h.host = host.New(config)
	w.mounts.Watch(h.open, h.host, max(mountLease-config.SincePredecessor, mountLease*3/10))
	tasks.Go(func() { h.host.Run(h.open) })
	listener, err := w.network.Listen(p.machine.mountAddress())
	if err != nil { // the machine has lost its power
		return
	}
	tasks.Go(func() {
		<-h.open.Done()
		_ = listener.Close() // it has nothing to flush
	})
	tasks.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			tasks.Go(func() {
				h.host.Serve(p.alive, conn, host.Peer{Name: conn.RemoteAddr().String(), Tenant: coretest.Tenant})
			})
		}
	})
}

// strandWithHead leaves a client with only the head, which the other nodes replace while it still has its read lease.
// The client's kernel must have stopped trusting that head by the time that the next one answers S3.
func (w *world) strandWithHead(head *machine) {
	client := pick(w.random, mountingMachines()...)
	head.keepServing(true)
	head.process.etcd.SetCut(true)
	for _, m := range w.machines {
		if m != head {
			for _, stranded := range []string{head.name, client} {
				w.network.Partition(stranded, m.name)
				w.network.Partition(m.name, stranded)
			}
		}
	}
	w.etcd.ExpireLeases()
}

func (w *world) awaitMounts() {
	progress := w.mounts.Progress(3)
	w.await("the mounts' programs go on", func(context.Context) error { return progress() })
}

// concludeMounts unmounts, and judges what the mounts have left.
func (w *world) concludeMounts() {
	w.finish("the mounts have ended", w.mounts.Stop)
	w.onHead("the mounts have left nothing", func(_ context.Context, h *head) error {
		if err := mounts.CheckUnmounted(h.engine); err != nil {
			return fmt.Errorf("in term %d: %w", h.takeover.Term(), err)
		}
		return nil
	})
	w.mounts.Judge()
}
