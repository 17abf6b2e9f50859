package advice

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
)

func TestANodeThatStopsOrLeavesGetsItsAdvice(t *testing.T) {
	for want, node := range map[string]api.Node{
		"is stopping":                  {State: api.NodeStopping},
		"is moving to the other nodes": {State: api.NodeAway, Departure: &api.Departure{State: api.NodeRemoving}},
		"is held up: no quorum":        {State: api.NodeRemoving, Departure: &api.Departure{State: api.NodeRemoving, HeldUp: "no quorum"}},
		"holds no data":                {State: api.NodeDrained, Departure: &api.Departure{State: api.NodeDrained}},
	} {
		s := soundGrid()
		s.Grid.Nodes[2].State, s.Grid.Nodes[2].Departure = node.State, node.Departure
		if next, attention := Next(s); !attention || !strings.Contains(next, want) {
			t.Errorf("%+v: %s", node, next)
		}
		if goesOn := Succession(s.Grid) == ""; goesOn != (node.State != api.NodeStopping && node.State != api.NodeAway) {
			t.Errorf("%+v: another node may go: %v", node, goesOn)
		}
	}
}
