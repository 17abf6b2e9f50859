package simulation

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/test/seeds"
)

// interrupt strikes at once with a crash or a partition, and heals it.
func (w *world) interrupt() {
	name := pick(w.random, "cascade", "cascade", "kill", "power cut", "power cut of all", "isolation", "one-way partition", "late writes to etcd", "no replies from etcd")
	all := mishaps()
	w.inject(all[slices.IndexFunc(all, func(m mishap) bool { return m.name == name })])
	w.linger(3 * lease)
	w.heal()
}

func (w *world) awaitRemoval(m *machine) {
	w.onHead(m.name+" is removed", func(_ context.Context, h *head) error {
		if slices.ContainsFunc(h.takeover.Nodes(), func(s node.Status) bool { return s.Name == m.name }) {
			return fmt.Errorf("it is at %+v, and the jobs are %+v", h.takeover.Departure(m.name), h.Drives.Jobs())
		} else if drives := h.engine.Pool.DrivesOf(m.name); len(drives) > 0 {
			w.fail(fmt.Errorf("%w: %s has left, and the pool still has %v", errDamage, m.name, drives))
		}
		return nil
	})
}

// rejoin has a removed machine find out, and join again with the drives that it has.
func (w *world) rejoin(m *machine) {
	m.start()
	w.await(m.name+" knows that it was removed", func(context.Context) error {
		select {
		case <-m.process.node.Removed():
			return nil
		default:
			return errors.New("it doesn't")
		}
	})
	m.stop()
	m.loseState()
	m.join(w.other(m))
	m.start()
	w.interrupt()
	w.awaitWhole()
}

func removeAndRejoin(choose func(*world) *machine, dead bool) func(*world) {
	return func(w *world) {
		m := choose(w)
		if dead {
			m.cutPower()
		}
		w.trace.note("remove", "%s", m.name)
		w.onHead("the removal is accepted", func(ctx context.Context, h *head) error {
			if err := h.takeover.Remove(ctx, m.name); !errors.Is(err, node.ErrNoSuchNode) {
				return err
			}
			return nil // an earlier attempt has had its effect
		})
		for range 2 {
			w.interrupt()
			if dead {
				m.cutPower()
			}
		}
		w.awaitRemoval(m)
		m.cutPower()
		w.handOver()
		w.readAll()
		w.rejoin(m)
	}
}

func theHead(w *world) *machine {
	m := w.machines[0]
	w.onHead("there is a head", func(_ context.Context, h *head) error {
		m = h.process.machine
		return nil
	})
	return m
}

func drainAndKeep(w *world) {
	m := pick(w.random, w.machines...)
	w.onHead("the drain is accepted", func(ctx context.Context, h *head) error { return h.takeover.Drain(ctx, m.name) })
	w.interrupt()
	w.onHead(m.name+" is drained", func(_ context.Context, h *head) error {
		if now := h.takeover.Departure(m.name); !now.Done {
			return fmt.Errorf("it is at %+v, and the jobs are %+v", now, h.Drives.Jobs())
		}
		return nil
	})
	w.onHead("the drain is called off", func(ctx context.Context, h *head) error { return h.takeover.Keep(ctx, m.name) })
	w.interrupt()
	w.awaitWhole()
	w.onHead("the node takes data again", func(_ context.Context, h *head) error {
		if now := h.takeover.Departure(m.name); now.Begun || now.Left == 0 {
			return fmt.Errorf("it is at %+v", now)
		}
		return nil
	})
}

// moveHeadRound makes each node the head in turn, also one that is no standby, while faults strike some of the handovers.
func moveHeadRound(w *world) {
	for _, m := range w.machines {
		if h := w.newestHead(); h != nil && w.random.IntN(2) == 0 {
			go func() {
				_ = h.serve(w.ctx, func(ctx context.Context) error { return moveHead(ctx, h.takeover, m.name) }) // the fault may end it
			}()
			w.interrupt()
		}
		w.onHead(m.name+" is the head", func(ctx context.Context, h *head) error {
			if h.process.machine == m {
				return nil
			}
			return errors.Join(errors.New("it is not"), moveHead(ctx, h.takeover, m.name))
		})
	}
}

// TestChangesOfMembersSurviveCrashesAndPartitions takes new seeds if BASALT_SOAK is set.
func TestChangesOfMembersSurviveCrashesAndPartitions(t *testing.T) {
	for name, run := range map[string]struct {
		shape    shape
		scenario func(*world)
	}{
		"remove the head":       {shape{4, 2}, removeAndRejoin(theHead, false)},
		"remove the dead first": {shape{3, 2}, removeAndRejoin(func(w *world) *machine { return w.machines[0] }, true)},
		"drain and keep":        {shape{5, 2}, drainAndKeep},
		"move the head":         {shape{4, 2}, moveHeadRound},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			seed := seeds.Number(t, "BASALT_SEED", 1)
			if os.Getenv("BASALT_SOAK") != "" {
				seed = uint64(time.Now().UnixMicro())
			}
			w := newWorld(t.Context(), seed, t.TempDir(), new(Events))
			w.shape = run.shape
			if err := w.run(seed, func(w *world) {
				w.linger(2 * lease)
				run.scenario(w)
				w.awaitProgress()
				w.finish("the clients have stopped", w.stopClients)
				w.readWithout(pick(w.random, w.machines...))
				w.checkPool()
				w.checkHistory()
			}); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestAFormatIsRefusedUntilEveryNodeReadsIt(t *testing.T) {
	w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
	if err := w.run(0, func(w *world) {
		w.onHead("this program's format is accepted", func(ctx context.Context, h *head) error { return h.takeover.CheckFormat(ctx, pool.FormatVersion) })
		w.machines[2].cutPower()
		w.onHead("the next is refused", func(ctx context.Context, h *head) error {
			if err := h.takeover.CheckFormat(ctx, pool.FormatVersion+1); err == nil || !strings.Contains(err.Error(), "a (), b (), c ()") {
				return fmt.Errorf("the answer is: %w", err)
			}
			return nil
		})
	}); err != nil {
		t.Error(err)
	}
}
