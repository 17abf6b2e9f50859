package node

import "github.com/basaltstore/basalt/grid/direct"

// NewDirect returns what moves the large bodies of this node's clients while another node is the head.
// It takes the share of memory that a head has for clients' data.
func (n *Node) NewDirect() *direct.Node {
	return direct.NewNode(n.gate.NewBorrower(n.dialer.For(gateService)), n.config.MemoryBytes/8*3, func() bool { return n.head.Load() != nil })
}

// Lender returns what lends the drives to other nodes, or nil unless this node is the head.
func (n *Node) Lender() direct.Lender {
	if t := n.head.Load(); t != nil {
		return t.queue
	}
	return nil
}

// Loans counts the stripes that this node, as the head, has lent to others.
func (n *Node) Loans() int {
	if t := n.head.Load(); t != nil {
		return t.queue.Loans()
	}
	return 0
}
