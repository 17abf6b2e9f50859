package enginetest

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
)

// Node is a machine of a simulated grid, with the least of a gate: it serves only the highest
// term that it has seen, and makes every write durable.
type Node struct {
	Name    string
	Machine *sim.Machine
	// Paths has the node's drives as NODE:PATH.
	Paths []string
	// Read and Written count the bytes that heads have moved.
	Read, Written atomic.Int64

	mu      sync.RWMutex // requests hold it for reading
	term    uint64
	cut     bool
	handles map[string]*handle
}

// Disconnect makes the node unreachable, and breaks the handles that heads have.
func (n *Node) Disconnect() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut = true
	n.dropHandles()
}

// Reconnect makes the node reachable again. If its power was cut, it restarts first.
func (n *Node) Reconnect() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dropHandles()
	if n.Machine.PowerIsCut() {
		n.Machine.Crash()
	}
	n.cut = false
}

// ForgetTerm is what the loss of the node's state directory does to its gate.
func (n *Node) ForgetTerm() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dropHandles()
	n.term = 0
}

func (n *Node) dropHandles() {
	for path, h := range n.handles {
		_ = h.Close() // its head may have closed it already
		delete(n.handles, path)
	}
}

func (n *Node) refuses(term uint64) error {
	switch {
	case n.cut || n.Machine.PowerIsCut():
		return device.ErrUnreachable
	case term < n.term:
		return device.ErrFenced
	}
	return nil
}

// handle is a drive as one head has attached it.
type handle struct {
	device.Device
	node *Node
}

func (h *handle) Path() string { return device.OnNode(h.node.Name, h.Device.Path()) }

// router is the queue of the head of one term.
type router struct {
	grid *Grid
	term uint64
}

func (r router) Name() string { return "sim" }

func (r router) Close() error { return nil }

func (r router) Create(name string, size int64) error {
	node, path := device.SplitNode(name)
	return r.grid.Node(node).Machine.Create(path, size)
}

func (r router) Open(name string) (device.Device, error) {
	node, path := device.SplitNode(name)
	n := r.grid.Node(node)
	if n == nil {
		return nil, device.ErrUnreachable
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.refuses(r.term); err != nil {
		return nil, err
	}
	if r.term > n.term {
		n.term = r.term
		n.dropHandles()
	}
	dev, err := n.Machine.Open(path)
	if errors.Is(err, sim.ErrPowerCut) {
		return nil, device.ErrUnreachable
	} else if err != nil {
		return nil, err
	}
	n.handles[path] = &handle{dev, n}
	return n.handles[path], nil
}

func (r router) Do(requests []device.Request) error {
	for i := range requests {
		requests[i].Err = r.run(requests[i])
	}
	return device.FirstError(requests)
}

func (r router) run(request device.Request) error {
	h, ok := request.Device.(*handle)
	if !ok {
		return fmt.Errorf("%w: no drive", device.ErrInvalid)
	}
	n := h.node
	n.mu.RLock()
	defer n.mu.RUnlock()
	if err := n.refuses(r.term); err != nil {
		return err
	}
	if n.handles[h.Device.Path()] != h {
		return device.ErrUnreachable
	}
	request.Device = h.Device
	if request.Op.Writes() {
		request.Op = device.WriteDurable
		n.Written.Add(int64(len(request.Data)))
	} else {
		n.Read.Add(int64(len(request.Data)))
	}
	err := n.Machine.Do([]device.Request{request})
	if errors.Is(err, sim.ErrPowerCut) {
		return device.ErrUnreachable
	}
	return err
}

// Start puts the requests off until they are waited for, which a queue may.
func (r router) Start(requests []device.Request) device.Pending { return deferred{r, requests} }

type deferred struct {
	router   router
	requests []device.Request
}

func (d deferred) Wait() error { return d.router.Do(d.requests) }
