package advice

import (
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/daemon/api"
)

// WithoutNode returns what a grid will no longer survive once a node holds no data, or "".
func WithoutNode(g *api.Grid, name string) string {
	rest := &api.Grid{Nodes: slices.DeleteFunc(slices.Clone(g.Nodes), func(n api.Node) bool { return n.Name == name || n.Departure != nil })}
	if len(domains(rest)) >= fewestDomains {
		return ""
	}
	return fmt.Sprintf("Without %s the data keeps its parity, but takes more room, and the grid stops if it loses another node or site. To add one, %s.", name, addNode)
}

// departing is for a node that is stopping, or is being drained or removed.
func departing(s api.Status) string {
	for _, n := range s.Grid.Nodes {
		switch d := n.Departure; {
		case n.State == api.NodeStopping:
			return fmt.Sprintf("%s is stopping. Leave the other nodes running until it is back, and health is ok.", n.Name)
		case d == nil || d.State == api.NodeDrained:
		case d.HeldUp != "":
			return fmt.Sprintf("The removal of %s is held up: %s.", n.Name, d.HeldUp)
		default:
			return fmt.Sprintf("The data of %s is moving to the other nodes. Leave them running until that is done.", n.Name)
		}
	}
	return ""
}

func drained(s api.Status) string {
	if empty := nodesWhere(s.Grid, func(n api.Node) bool { return n.Departure != nil }); len(empty) > 0 {
		return fmt.Sprintf("%s holds no data. Run `basalt node remove %[1]s`, or `basalt node drain --cancel %[1]s` to use it again.", empty[0])
	}
	return ""
}
