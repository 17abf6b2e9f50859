package enginetest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

// GridOptions describe a grid with parity 2.
type GridOptions struct {
	// Drives has the number of drives of each node. The nodes are "n1", "n2" and so on.
	Drives []int
	// Sites has the site of each node, or is nil.
	Sites     []string
	DriveSize int64 // 1 GiB if zero
	Seed      uint64
}

// Grid is some simulated machines with one pool, whose root is in memory.
type Grid struct {
	Nodes []*Node

	mu          sync.Mutex
	term, epoch uint64
	root        []byte
	afterCommit func() error
}

// FormatGrid formats the first node and brands the others, which have yet to be welcomed.
func FormatGrid(t testing.TB, options GridOptions) *Grid {
	t.Helper()
	g := new(Grid)
	intake := pool.Intake{ImageSize: cmp.Or(options.DriveSize, 1<<30), Force: true} // which spares a look at each blank drive
	for i, count := range options.Drives {
		n := &Node{Name: fmt.Sprint("n", i+1), Machine: sim.New(options.Seed + uint64(i)), handles: map[string]*handle{}}
		g.Nodes = append(g.Nodes, n)
		drives, at := pooltest.Drives(count), pool.Location{Node: n.Name}
		if options.Sites != nil {
			at.Site = options.Sites[i]
		}
		for _, d := range drives {
			n.Paths = append(n.Paths, device.OnNode(n.Name, d.Path))
		}
		var err error
		if i == 0 {
			g.root, g.epoch, err = pool.FormatGrid(n.Machine, pool.UUID{1}, at, pool.FormatOptions{Intake: intake, Drives: drives, Parity: 2, RingSize: ringSize})
		} else {
			_, err = pool.Brand(n.Machine, g.Describe(t), pool.BrandOptions{Intake: intake, Location: at, Drives: drives})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return g
}

// Node returns the node of that name, or nil.
func (g *Grid) Node(name string) *Node {
	if i := slices.IndexFunc(g.Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return g.Nodes[i]
	}
	return nil
}

// Root returns the root and its epoch, which rises by one with each commit.
func (g *Grid) Root() ([]byte, uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.root, g.epoch
}

// Describe returns what a joining node is told.
func (g *Grid) Describe(t testing.TB) pool.Description {
	t.Helper()
	root, _ := g.Root()
	description, err := pool.Describe(root)
	if err != nil {
		t.Fatal(err)
	}
	return description
}

// AfterCommit has hook called whenever a commit has taken effect. The head is told its result. Nil removes it.
func (g *Grid) AfterCommit(hook func() error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.afterCommit = hook
}

// Elect raises the term, and returns the configuration of its head, with an empty state directory.
func (g *Grid) Elect(t testing.TB) engine.Config {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.term++
	head := router{g, g.term}
	return engine.Config{
		Drives: engine.Drives{Queue: head}, Head: &pool.Head{Root: head, Current: g.root, Patience: time.Minute},
		StateDir: t.TempDir(), Memory: 64 << 20, RebuildAfter: time.Hour,
	}
}

// Commit makes a router its head's [pool.Root].
func (r router) Commit(previousEpoch, epoch uint64, root []byte) error {
	g := r.grid
	g.mu.Lock()
	defer g.mu.Unlock()
	if r.term != g.term || previousEpoch != g.epoch {
		return errors.New("the term or the root has changed")
	}
	g.root, g.epoch = root, epoch
	if g.afterCommit != nil {
		return g.afterCommit()
	}
	return nil
}
