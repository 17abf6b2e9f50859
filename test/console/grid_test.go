package console

import (
	"os"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestTheConsoleFollowsAGridUntilItHasNoHead(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Admin: true, NoCheck: true}})
	others := g.Others(g.Head())
	viewer, other := others[0], others[1]
	p := openPage(t, viewer.AdminURL)
	p.sees("Sign in")
	p.do(chromedp.KeyEvent(harness.AdminToken + "\r"))
	p.sees("Healthy", "Can lose any one node, or 2 drives", "3 of 3 voters reachable", "records behind", "n2:d1.img")
	p.screenshot("grid")
	p.fitsAPhone("grid")

	harness.Must(t, os.Remove(other.StateDir+"/grid/master.key"))
	p.sees("Needs attention", "Copy the master key", "it lacks the master key")

	other.Kill()
	p.sees("Degraded", "Bring back "+other.Name, "Can lose nothing more", "4 of 6 up")
	p.screenshot("grid-degraded")

	for _, n := range g.Others(viewer) {
		if n.Running() {
			n.Kill()
		}
	}
	p.sees("Unavailable", "this node is cut off", "1 of 3 voters reachable")
	p.screenshot("grid-unavailable")
	p.fitsAPhone("grid-unavailable")
}
