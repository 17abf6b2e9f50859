// Package sim is a machine full of simulated drives, for tests of all that
// must survive what real drives do.
//
// Each drive has a volatile cache and takes memory only for what is written.
// Every choice comes from the seed, so the same calls in the same order have
// the same outcome. The machine uses the freedom that [device.Queue] gives it:
// it shuffles the requests of a call, and may put off a started call until it
// is waited for.
package sim

import (
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Machine is a [device.Queue] over simulated drives that share a power supply.
type Machine struct {
	mu         sync.Mutex
	random     *rand.Rand
	drives     map[string]*Drive
	timeout    time.Duration
	operations int64
	cutAt      int64 // the operation that the power cut interrupts, or 0
	off        bool
	changed    chan struct{} // closed and replaced when stalled requests should look again
}

// New returns a machine with no drives.
func New(seed uint64) *Machine {
	return &Machine{
		random:  rand.New(rand.NewPCG(seed, 0)),
		drives:  make(map[string]*Drive),
		timeout: device.DefaultTimeout,
		changed: make(chan struct{}),
	}
}

// Name returns "sim".
func (m *Machine) Name() string { return "sim" }

// Close does nothing, so that the drives outlive the pools opened on them.
func (m *Machine) Close() error { return nil }

// Create adds a blank drive.
func (m *Machine) Create(path string, size int64) error {
	return m.Attach(path, Image{size: size &^ (device.BlockSize - 1)})
}

// Attach adds a drive that holds a copy of image.
func (m *Machine) Attach(path string, image Image) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.drives[path] != nil {
		return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
	}
	if image.size <= 0 {
		return fmt.Errorf("create %s: %w: less than one block", path, device.ErrInvalid)
	}
	d := &Drive{machine: m, unreadable: make(map[int64]bool)}
	d.load(image)
	m.drives[path] = d
	return nil
}

// Remove pulls a drive out, which cuts its power, and returns what it then holds.
func (m *Machine) Remove(path string) Image {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := m.drives[path]
	delete(m.drives, path)
	d.medium.loseCache(m.random)
	d.user = nil
	m.wakeStalled()
	return d.image()
}

// Drive returns the controls of the drive at path, or nil if there is none.
func (m *Machine) Drive(path string) *Drive {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.drives[path]
}

// Paths lists the drives in order.
func (m *Machine) Paths() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.paths()
}

func (m *Machine) paths() []string { return slices.Sorted(maps.Keys(m.drives)) }

// Open claims a drive.
func (m *Machine) Open(path string) (device.Device, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := m.drives[path]
	var err error
	switch {
	case d == nil:
		err = fs.ErrNotExist
	case m.off:
		err = ErrPowerCut
	case d.dead:
		err = device.ErrGone
	case d.user != nil || len(d.abandoned) > 0:
		err = device.ErrBusy
	default:
		d.user = &handle{drive: d, path: path, size: d.size}
		return d.user, nil
	}
	return nil, &fs.PathError{Op: "open", Path: path, Err: err}
}

// SetTimeout sets how long a request waits for a stalled drive.
func (m *Machine) SetTimeout(timeout time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timeout = timeout
}

// Operations counts the requests that have reached any drive.
func (m *Machine) Operations() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.operations
}

// CutPowerAfter lets n more requests succeed and interrupts the next. From then
// on all fail with ErrPowerCut, until Crash or KillProcess. A negative n calls it off.
func (m *Machine) CutPowerAfter(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cutAt = 0
	if n >= 0 {
		m.cutAt = m.operations + int64(n) + 1
	}
}

// CutPower makes every request fail from now on, until Crash or KillProcess.
func (m *Machine) CutPower() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.off = true
	m.wakeStalled()
}

// PowerIsCut reports whether the power cut has come.
func (m *Machine) PowerIsCut() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.off
}

// Crash restarts the machine. Each drive keeps what was flushed and a random
// share of the rest, torn at sector edges. Devices opened before stay useless.
func (m *Machine) Crash() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.restart()
	for _, path := range m.paths() {
		m.drives[path].medium.loseCache(m.random)
	}
}

// KillProcess is Crash without the loss of the caches. What the next process
// reads may therefore still be volatile, and be lost in a later Crash.
func (m *Machine) KillProcess() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.restart()
}

func (m *Machine) restart() {
	m.off, m.cutAt = false, 0
	for _, d := range m.drives {
		d.user = nil
		d.landLateWrites()
	}
	m.wakeStalled()
}

func (m *Machine) wakeStalled() {
	close(m.changed)
	m.changed = make(chan struct{})
}

// handle is one opening of a drive.
type handle struct {
	drive    *Drive
	path     string
	size     int64
	hung     bool
	hedges   int // counts the calls of AbandonHedged
	meter    device.Meter[struct{}]
	counters device.Counters
}

func (h *handle) Path() string        { return h.path }
func (h *handle) Size() int64         { return h.size }
func (h *handle) SectorSize() int     { return SectorSize }
func (h *handle) Stats() device.Stats { return h.counters.Stats() }

func (h *handle) TakeTiming() device.Timing {
	timing, _ := h.meter.Take()
	return timing
}

func (h *handle) Abandon() {
	defer h.drive.lock()()
	h.hung = true
	h.drive.machine.wakeStalled()
}

func (h *handle) AbandonHedged() {
	defer h.drive.lock()()
	h.hedges++
	h.drive.machine.wakeStalled()
}

func (h *handle) Claimed() bool {
	defer h.drive.lock()()
	return h.drive.user == h || len(h.drive.abandoned) > 0
}

func (h *handle) Close() error {
	defer h.drive.lock()()
	if h.drive.user == h {
		h.drive.user = nil
		h.drive.machine.wakeStalled()
	}
	return nil
}
