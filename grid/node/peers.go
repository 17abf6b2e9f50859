package node

import "github.com/basaltstore/basalt/grid/trust"

// Peers returns the grid's nodes as last known.
func (n *Node) Peers() (peers []trust.Peer) {
	for _, member := range n.members() {
		peers = append(peers, trust.Peer{Name: member.Name, Address: member.Address})
	}
	return peers
}
