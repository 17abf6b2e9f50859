package simulation

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/test/seeds"
)

// plant is a defect, with the faults that bring it out.
type plant struct {
	name    string
	defects node.Defects
	shape   shape
	round   func(*world)
	// verdicts are the failures that count as catching it. Being stuck never does.
	verdicts []error
}

func plants() []plant {
	return []plant{
		{
			// The old head keeps its drives and its lease, so both heads acknowledge writes.
			name: "no fence", defects: node.Defects{Defects: gate.Defects{NoFence: true}}, shape: shape{3, 2},
			round:    replaceHead(func(_ *world, m *machine) { m.process.etcd.SetCut(true) }),
			verdicts: []error{errNotLinearizable, errWrongReply, errTakeover, errDamage},
		},
		{
			// The fence keeps the old head from writing, but it answers reads from its memory.
			name: "no lease check", defects: node.Defects{NoLeaseCheck: true}, shape: shape{3, 2},
			round: replaceHead((*world).isolate), verdicts: []error{errNotLinearizable},
		},
		{
			// The labels are a second safeguard: a head refuses a root that is older than
			// they are. So the old root costs the grid its service, and no wrong answer follows.
			name: "unconditional root commit", defects: node.Defects{UnconditionalCommit: true}, shape: shape{3, 2},
			round: deliverOldRoot, verdicts: []error{errTakeover},
		},
		{
			name: "ring on one node", defects: node.Defects{RingOnOneNode: true}, shape: shape{3, 4},
			round: loseEachNode, verdicts: []error{errTakeover},
		},
		{
			// The labels aren't flushed either, so the pool may not even open.
			name: "unflushed shards", defects: node.Defects{Defects: gate.Defects{NoFlush: true}}, shape: shape{3, 4},
			round: cutPowerAndRead, verdicts: []error{errWrongReply, errTakeover, errDamage},
		},
	}
}

// replaceHead returns a round in which the head suffers a fault until another has worked for a while.
func replaceHead(fault func(*world, *machine)) func(*world) {
	return func(w *world) {
		w.withHead(func(h *head) {
			h.process.machine.keepServing(true)
			fault(w, h.process.machine)
			w.awaitSuccessor(h)
			for range 10 {
				w.awaitProgress()
			}
			for folder := range folders {
				_, _ = w.ask(w.ctx, h, request{verb: list, folder: folder}) // the history has the reply
			}
		})
		w.checkHistory()
		w.heal()
	}
}

// deliverOldRoot has a head's commit reach etcd after those of its successor, and the grid start from what etcd then has.
func deliverOldRoot(w *world) {
	w.withHead(func(h *head) {
		var delayed atomic.Bool
		h.process.etcd.SetFaults(func(writes bool) kvtest.Fault {
			if writes {
				delayed.Store(true)
				return kvtest.DelayRequest
			}
			return kvtest.NoFault
		})
		w.snapshot()
		w.await("a write to etcd is delayed", func(context.Context) error {
			if !delayed.Load() && h.term.Err() == nil {
				return errors.New("none has been")
			}
			return nil
		})
		w.linger(lease / 2)
		h.process.machine.cutPower()
		w.awaitSuccessor(h)
	})
	w.cutAllPower()
	w.heal()
}

func loseEachNode(w *world) {
	for _, m := range w.machines {
		w.readWithout(m)
	}
}

func cutPowerAndRead(w *world) {
	w.linger(2 * lease)
	w.cutAllPower()
	w.heal()
	w.readAll()
}

// withHead calls use with the head, unless the run has failed.
func (w *world) withHead(use func(*head)) {
	var found *head
	w.onHead("there is a head", func(_ context.Context, h *head) error {
		found = h
		return nil
	})
	if w.ctx.Err() == nil {
		use(found)
	}
}

func (w *world) awaitSuccessor(h *head) {
	for w.ctx.Err() == nil && w.history.lastWrite().term <= h.takeover.Term() {
		w.awaitProgress()
	}
}

// A round nearly always catches its defect. The others are for a failover that a busy machine puts in its way.
const maxRounds = 40

func TestEachPlantedDefectIsCaught(t *testing.T) {
	var all sync.WaitGroup
	for _, p := range plants() {
		all.Go(func() {
			t.Run(p.name, func(t *testing.T) {
				seed, rounds := seeds.Number(t, "BASALT_SEED", uint64(time.Now().UnixMicro())), 0
				w := newWorld(t.Context(), seed, t.TempDir(), new(Events))
				w.shape, w.defects = p.shape, p.defects
				err := w.run(seed, func(w *world) {
					for ; rounds < maxRounds && w.ctx.Err() == nil; w.awaitProgress() {
						rounds++
						p.round(w)
					}
				})
				if !slices.ContainsFunc(p.verdicts, func(verdict error) bool { return errors.Is(err, verdict) }) {
					t.Fatalf("seed %d has not caught it in %d rounds: %v", seed, rounds, err)
				}
				t.Logf("caught in round %d: %.250v", rounds, err)
			})
		})
	}
	all.Wait()
}
