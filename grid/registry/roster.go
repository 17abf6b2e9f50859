package registry

import "github.com/basaltstore/basalt/grid/trust"

// Peer returns what a machine must remember of a node to reach it and to know it.
func (n Node) Peer() trust.Peer { return trust.Peer{Name: n.Name, Address: n.Address, Key: n.Key} }

// Roster returns the nodes as peers. It leaves out those that have yet to join a recovered grid.
func Roster(nodes []Node) (roster trust.Roster) {
	for _, node := range nodes {
		if node.Address != "" {
			roster = append(roster, node.Peer())
		}
	}
	return roster
}
