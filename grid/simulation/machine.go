package simulation

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/trust"
)

// machine is what outlasts a node's processes. All but its atomic fields belong to the run's goroutine.
type machine struct {
	world  *world
	name   string
	site   string
	drives *sim.Machine
	paths  int // how many have been handed out

	// These are lost together.
	stateDir string
	identity *trust.Identity
	peers    []trust.Peer
	terms    *gate.MemoryTerms

	process    *process // the latest, which may have ended
	lostPower  bool     // since it was last on
	running    atomic.Bool
	clockAhead atomic.Int64
	head       atomic.Pointer[head] // nil unless its core is open to clients
}

// start runs the node, unless it is running.
func (m *machine) start() {
	w := m.world
	if m.running.Load() {
		return
	}
	if m.powerOn(); w.ctx.Err() != nil {
		return
	}
	listener, err := w.network.Listen(m.address())
	if w.check("listen", err); err != nil {
		return
	}
	p := newProcess(m)
	p.node, err = node.New(node.Config{
		Identity: m.identity, Address: m.address(), Peers: m.peers, Store: p.etcd, Listener: listener, Dial: p.dial,
		Site: m.site, Witness: m.site == witnessSite, Departures: p,
		Drives: driveQueue{m.drives, p}, Paths: m.drives.Paths, Terms: m.terms, StateDir: m.stateDir, MemoryBytes: memoryBytes,
		Fit: func() error { return nil }, Lead: p.lead,
		KeyFile: m.keyFile(), CertificateLife: certificateLife,
		Timeouts: node.Timeouts{Lease: lease, Silence: silence}, Clock: p, Defects: w.defects, Log: p.log,
	})
	if w.check("make the node "+m.name, err); err != nil {
		return
	}
	w.trace.note("start", "%s", m.name)
	m.process, w.views = p, append(w.views, p.etcd)
	m.running.Store(true)
	go func() {
		defer close(p.exited)
		if err := p.node.Run(p.ctx); p.alive.Err() == nil {
			w.check("run the node "+m.name, err)
		}
	}()
}

// powerOn readies a stopped machine for its next process.
func (m *machine) powerOn() {
	m.world.finish(m.name+" has ended", m.awaitExit)
	if m.lostPower {
		m.drives.Crash()
		m.world.check("roll the index back", m.rollBackIndex())
	} else {
		m.drives.KillProcess()
	}
	m.lostPower = false
	m.world.network.PowerOn(m.name)
	m.world.check("make the state directory", os.MkdirAll(m.stateDir, 0o700))
}

// rollBackIndex sometimes gives the machine the index that it had at an earlier power cut.
// A process that has lost its power still closes its index, which a real one could not.
func (m *machine) rollBackIndex() error {
	index := appliance.IndexDir(m.stateDir)
	earlier := index + ".earlier"
	if _, err := os.Stat(index); err != nil || m.world.random.IntN(2) == 0 {
		return nil
	}
	if _, err := os.Stat(earlier); err != nil {
		return os.CopyFS(earlier, os.DirFS(index))
	}
	m.world.trace.note("index rolled back", "%s", m.name)
	return errors.Join(os.RemoveAll(index), os.Rename(earlier, index))
}

func (m *machine) awaitExit() {
	if m.process != nil {
		<-m.process.exited
	}
}

// stop ends the node in good order.
func (m *machine) stop() {
	if m.running.Swap(false) {
		m.resume()
		m.process.stop()
		m.world.finish(m.name+" has stopped", m.awaitExit)
	}
}

// kill ends the process at once. Its peers' connections are reset, and the drives keep their caches.
func (m *machine) kill() {
	m.halt()
	m.world.network.PowerOn(m.name)
}

// cutPower ends the process at once, without a word to its peers.
func (m *machine) cutPower() {
	m.halt()
	m.lostPower = true
}

// halt cuts the process off from all that is outside it, and then lets it wind down. The
// drives go last, so that it can tell nobody that they have failed.
func (m *machine) halt() {
	if !m.running.Swap(false) {
		return
	}
	m.pause()
	m.process.die()
	m.drives.CutPower()
	m.world.network.PowerOff(m.name)
	m.process.stop()
	m.process.setPaused(false)
}

// pause holds the process wherever it next uses the network, etcd, a drive or its clock.
func (m *machine) pause() {
	m.process.setPaused(true)
	m.process.etcd.SetCut(true)
	m.world.network.Pause(m.name)
}

func (m *machine) resume() {
	m.world.network.Resume(m.name)
	m.process.etcd.SetCut(false)
	m.process.setPaused(false)
}

// loseState empties the state directory of a machine that has stopped.
func (m *machine) loseState() {
	m.world.finish(m.name+" has ended", m.awaitExit)
	m.identity, m.peers, m.terms = nil, nil, new(gate.MemoryTerms)
	m.world.check("remove the state directory", os.RemoveAll(m.stateDir))
}

func (m *machine) setClock(ahead time.Duration) { m.clockAhead.Store(int64(ahead)) }

// keyFile lies outside the state directory.
func (m *machine) keyFile() string { return m.stateDir + ".key" }
