package enginetest

import (
	"fmt"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
)

// Convert turns a closed pool into a grid whose only node is "n1".
func (p *Pool) Convert(t testing.TB) (_ *Grid, err error) {
	g := new(Grid)
	p.Config.Paths = p.Machine.Paths()
	n := g.addNode(p.Machine, p.Config.Paths)
	g.root, g.epoch, err = engine.Convert(t.Context(), p.Config, pool.UUID{1}, pool.Location{Node: n.Name})
	return g, err
}

// Join brands the drives of one more node, which has yet to be welcomed.
func (g *Grid) Join(t testing.TB, drives []pool.NewDrive, driveSize int64) *Node {
	t.Helper()
	var paths []string
	for _, d := range drives {
		paths = append(paths, d.Path)
	}
	n := g.addNode(sim.New(uint64(len(g.Nodes))), paths)
	options := pool.BrandOptions{Intake: pool.Intake{ImageSize: driveSize}, Location: pool.Location{Node: n.Name}, Drives: drives}
	if _, err := pool.Brand(n.Machine, g.Describe(t), options); err != nil {
		t.Fatal(err)
	}
	return n
}

func (g *Grid) addNode(machine *sim.Machine, paths []string) *Node {
	n := &Node{Name: fmt.Sprint("n", len(g.Nodes)+1), Machine: machine, handles: map[string]*handle{}}
	for _, path := range paths {
		n.Paths = append(n.Paths, device.OnNode(n.Name, path))
	}
	g.Nodes = append(g.Nodes, n)
	return n
}
