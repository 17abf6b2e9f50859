package grid

import (
	"testing"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestAGridComesBackByItselfAfterAllNodesAreKilled(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{})
	load := harness.NewLoad(t, harness.NewBucket(t, g.Nodes[1].Client(gridtest.Patient), "kept"))
	load.Run(40)
	for _, n := range g.Nodes {
		n.Kill()
	}
	for _, n := range g.Nodes {
		n.Launch()
	}
	g.AwaitWhole()
	load.Verify()
}
