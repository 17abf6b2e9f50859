package simulation

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/basaltstore/basalt/grid/kv/kvtest"
)

// mishap is a kind of fault. Whatever it leaves behind, heal undoes.
type mishap struct {
	name   string
	inject func(w *world, victim *machine)
	// outage says that the grid need not serve until it is healed.
	outage bool
	// alone says that it includes an admin's work, for which the rest of the grid must be sound.
	alone bool
}

func mishaps() []mishap {
	return []mishap{
		{name: "isolation", inject: func(w *world, m *machine) { m.keepServing(true); w.isolate(m) }},
		{name: "isolation but for etcd", inject: func(w *world, m *machine) { m.keepServing(true); w.network.Isolate(m.name) }},
		{name: "partition of a pair", inject: (*world).partitionPair},
		{name: "split", inject: (*world).split, outage: true},
		{name: "early election", inject: (*world).electEarly},
		{name: "one-way partition", inject: (*world).partitionOneWay},
		{name: "reset connections", inject: func(w *world, m *machine) { w.network.Reset(m.name, w.other(m).name) }},
		{name: "cut off from etcd", inject: func(_ *world, m *machine) { m.keepServing(true); m.process.etcd.SetCut(true) }},
		{name: "no replies from etcd", inject: (*world).loseEtcdReplies},
		{name: "late writes to etcd", inject: (*world).delayEtcdWrites},
		{name: "unreliable etcd", inject: (*world).unsettleEtcd},
		{name: "etcd down", inject: func(w *world, _ *machine) { w.etcd.SetDown(true) }, outage: true},
		{name: "leases expire", inject: func(w *world, _ *machine) { w.etcd.ExpireLeases() }},
		{name: "late writes to a drive", inject: (*world).stallDrive, outage: true},
		{name: "pause", inject: func(_ *world, m *machine) { m.pause() }},
		{name: "stop", inject: func(_ *world, m *machine) { m.stop() }},
		{name: "kill", inject: func(_ *world, m *machine) { m.kill() }},
		{name: "quick restart", inject: func(_ *world, m *machine) { m.kill(); m.start() }},
		{name: "power cut", inject: func(_ *world, m *machine) { m.cutPower() }},
		{name: "power cut of all", inject: func(w *world, _ *machine) { w.cutAllPower() }, outage: true},
		{name: "wrong clock", inject: (*world).misadjustClock},
		{name: "lost state directory", inject: (*world).loseStateDir, alone: true},
		{name: "failed drive", inject: (*world).failDrive},
		{name: "drive drops out", inject: (*world).dropDrive},
		// This one reaches the most, so it comes thrice.
		{name: "cascade", inject: (*world).cascade},
		{name: "cascade", inject: (*world).cascade},
		{name: "cascade", inject: (*world).cascade},
	}
}

// mishapsOf returns a seed's share of all mishaps. Each set of seedsPerSet shares them out anew.
func mishapsOf(seed uint64) []mishap {
	all := mishaps()
	rand.New(rand.NewPCG(seed/seedsPerSet, 2)).Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	share := int(seed % seedsPerSet)
	return all[share*len(all)/seedsPerSet : (share+1)*len(all)/seedsPerSet]
}

// suffer takes the grid through a fault, which a second may overlap, and heals it.
func (w *world) suffer(first mishap) {
	w.linger(lease)
	if w.random.IntN(2) == 0 {
		w.snapshot()
	}
	second := pick(w.random, mishaps()...)
	w.inject(first)
	switch {
	case !first.alone && !second.alone && w.random.IntN(3) == 0:
		w.linger(3 * lease) // so that some strike in the middle of a takeover
		w.inject(second)
		w.linger(3 * lease)
	case first.outage:
		w.linger(3 * lease)
	case w.random.IntN(4) == 0:
		w.linger(lease) // it may be over before anybody notices
	default:
		w.awaitProgress()
		if w.random.IntN(3) == 0 {
			w.handOver()
		}
		w.linger(2 * lease)
		w.awaitProgress()
	}
	w.heal()
	w.awaitProgress()
	w.checkHistory()
}

func (w *world) checkHistory() {
	if w.ctx.Err() == nil {
		w.finish("the history is checked", func() { w.check("check the history", w.history.check()) })
	}
}

// inject strikes the head as often as all other nodes together.
func (w *world) inject(fault mishap) {
	victim := pick(w.random, w.machines...)
	if h := w.newestHead(); w.random.IntN(2) == 0 && h != nil {
		victim = h.process.machine
	}
	if w.ctx.Err() == nil && victim.running.Load() {
		w.trace.note(fault.name, "%s", victim.name)
		fault.inject(w, victim)
	}
}

// heal ends all faults. What was held back arrives late, and the nodes that had stopped start one by one.
func (w *world) heal() {
	w.trace.note("heal", "")
	w.network.HealAll()
	w.etcd.SetDown(false)
	for _, view := range w.views {
		view.SetFaults(nil)
		view.DeliverDelayed()
	}
	for _, m := range w.machines {
		m.setClock(0)
		m.keepServing(false)
		for _, path := range m.drives.Paths() {
			m.drives.Drive(path).Resume()
		}
		if m.running.Load() {
			m.resume()
		}
	}
	for _, i := range w.random.Perm(len(w.machines)) {
		if m := w.machines[i]; !m.running.Load() {
			m.start()
			w.linger(lease / 2)
		}
	}
	if w.mendDrive != nil {
		w.mendDrive()
		w.mendDrive = nil
	}
	w.driveHarmed.Store(false)
}

// snapshot has the head start a snapshot of its store, which the next fault may interrupt.
func (w *world) snapshot() {
	if h := w.newestHead(); h != nil {
		go func() {
			_ = w.send(w.ctx, h, "snapshot", h.engine.Store.Snapshot) // send has judged the error
		}()
	}
}

func (w *world) other(m *machine) *machine {
	return pick(w.random, slices.DeleteFunc(slices.Clone(w.machines), func(other *machine) bool { return other == m })...)
}

func (w *world) isolate(m *machine) {
	m.process.etcd.SetCut(true)
	w.network.Isolate(m.name)
}

// electEarly has the other nodes campaign while a head that they can't reach still has its read lease.
func (w *world) electEarly(m *machine) {
	m.keepServing(true)
	w.isolate(m)
	if other := w.other(m); w.random.IntN(3) == 0 { // Its gate forgets when it last heard the head.
		other.kill()
		other.start()
	}
	w.etcd.ExpireLeases()
}

func (w *world) partitionPair(m *machine) {
	other := w.other(m)
	w.network.Partition(m.name, other.name)
	w.network.Partition(other.name, m.name)
}

// split cuts any of the links between nodes, each in one direction, and calls an election.
func (w *world) split(*machine) {
	for _, from := range w.machines {
		for _, to := range w.machines {
			if w.random.IntN(3) == 0 {
				w.network.Partition(from.name, to.name)
			}
		}
	}
	w.linger(2 * lease)
	w.etcd.ExpireLeases()
}

// partitionOneWay holds back what a node sends, or what it is sent, to one other node or to all.
func (w *world) partitionOneWay(m *machine) {
	outward := w.random.IntN(2) == 0
	for _, other := range pick(w.random, w.machines, []*machine{w.other(m)}) {
		if outward {
			w.network.Partition(m.name, other.name)
		} else {
			w.network.Partition(other.name, m.name)
		}
	}
}

// loseEtcdReplies lets a node's requests take effect, the renewals of its lease among them.
func (w *world) loseEtcdReplies(m *machine) {
	m.process.etcd.SetFaults(func(bool) kvtest.Fault { return kvtest.LoseReply })
}

func (w *world) delayEtcdWrites(m *machine) {
	m.process.etcd.SetFaults(func(writes bool) kvtest.Fault {
		if writes {
			return kvtest.DelayRequest
		}
		return kvtest.NoFault
	})
	w.snapshot() // which commits a root
}

func (w *world) unsettleEtcd(*machine) {
	random := rand.New(rand.NewPCG(w.random.Uint64(), 0)) // used under etcd's lock
	for _, m := range w.machines {
		m.process.etcd.SetFaults(func(bool) kvtest.Fault {
			if random.IntN(3) > 0 {
				return kvtest.NoFault
			}
			return pick(random, kvtest.LoseRequest, kvtest.LoseReply, kvtest.DelayRequest)
		})
	}
	w.handOver()
}

func (w *world) cutAllPower() {
	w.etcd.SetDown(true)
	for _, i := range w.random.Perm(len(w.machines)) {
		w.machines[i].cutPower()
	}
}

func (w *world) misadjustClock(m *machine) {
	wrong := pick(w.random, time.Second, 20*time.Second, 48*time.Hour)
	m.setClock(pick(w.random, wrong, -wrong))
	if w.random.IntN(2) == 0 {
		w.handOver()
	}
}

func (w *world) loseStateDir(m *machine) {
	m.cutPower()
	m.loseState()
	m.join(w.other(m))
}

// cascade strikes one node after another in the middle of a takeover, a snapshot or a write. Each
// comes back as the next goes, so that every head starts from what the one before has left undone.
func (w *world) cascade(*machine) {
	for range 2 + w.random.IntN(3) {
		for _, m := range w.machines {
			m.process.fuse.Store(1 + w.random.Int64N(pick[int64](w.random, 20, 100)))
		}
		pick(w.random, w.handOver, w.snapshot, func() {})()
		select {
		case p := <-w.tripped:
			w.strike(p.machine)
		case <-time.After(3 * lease):
		}
	}
}

// strike heals the other nodes, and takes out one that has tripped.
func (w *world) strike(victim *machine) {
	how := pick(w.random, "power cut", "kill", "pause", "isolation")
	w.trace.note("cascading "+how, "%s", victim.name)
	w.network.HealAll()
	switch how {
	case "power cut":
		victim.cutPower()
	case "kill":
		victim.kill()
	case "pause":
		victim.pause()
	default:
		w.isolate(victim)
		victim.process.setPaused(false)
	}
	if w.random.IntN(2) == 0 {
		w.etcd.ExpireLeases()
	}
	for _, m := range w.machines {
		if m == victim {
			continue
		}
		if m.start(); m.running.Load() {
			m.resume()
		}
	}
}
