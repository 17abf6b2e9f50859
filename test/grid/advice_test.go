package grid

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestTheStatusLeadsFromOneNodeToAWholeGrid(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, gridtest.Options{})
	first := g.Nodes[0]
	says := func(parts ...string) {
		t.Helper()
		for _, part := range parts {
			harness.Eventually(t, "the status to say "+part, func() bool { return strings.Contains(first.Try("status").Stdout, part) })
		}
	}
	first.Run("grid", "init")
	first.Launch()
	says("read-only", "takes writes once it has a second node")
	g.Join(g.Nodes[1])
	says("degraded", "2 drives, but no node", "until it has three nodes")
	g.Join(g.Nodes[2])
	says("any one node, or 2 drives", "Nothing to do.")

	first.Options.Extra = "quota = '1GiB'"
	first.Reload()
	says("its file differs in tenant", "run `basalt config apply` there")
	g.Insist("config", "apply")
	says("Nothing to do.")

	first.Stop()
	first.Options.Mount = true
	first.WriteConfig()
	first.Launch()
	g.AwaitMounts(first)
	harness.Run(t, "umount", first.Mount)
	says("is down: it was unmounted", "run `basalt reload`")
}
