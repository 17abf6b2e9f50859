package gridtest

import (
	"slices"
	"syscall"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

// Client is `basalt mount` on a machine of its own. The test sees its mount, since only the network is apart.
type Client struct {
	*harness.MountClient
	*Machine
}

// NewClient returns a machine with a token for the main tenant, and doesn't start it.
func (g *Grid) NewClient(flags ...string) *Client {
	g.t.Helper()
	m := g.NewMachine()
	c := &Client{harness.NewMountClient(g.t, g.Token("--mount", harness.MainAccount().Name), flags...), m}
	c.MountClient.Enter = m.Enter
	return c
}

// StartClient is NewClient and Start. If the client is running when the test ends, it must be able to reach a head.
func (g *Grid) StartClient(flags ...string) *Client {
	g.t.Helper()
	c := g.NewClient(flags...)
	c.Start()
	return c
}

// CutOff drops all packets between a client and the nodes, until its Reconnect.
func (g *Grid) CutOff(c *Client) {
	g.t.Helper()
	var nodes []*Machine
	for _, n := range g.Nodes {
		nodes = append(nodes, n.Machine)
	}
	c.Cut(Both, nodes...)
}

// Freeze stops the client's process until Thaw.
func (c *Client) Freeze() { c.Signal(syscall.SIGSTOP) }

// Thaw lets a frozen client go on.
func (c *Client) Thaw() { c.Signal(syscall.SIGCONT) }

// AwaitMounts waits until all of a node's own mounts are served.
func (g *Grid) AwaitMounts(n *Node) {
	g.t.Helper()
	g.await("the mounts of "+n.Name, func() string {
		status, obstacle := n.status()
		if i := slices.IndexFunc(status.Mounts, func(m api.Mount) bool { return !m.Mounted }); i >= 0 {
			return status.Mounts[i].Path + ": " + status.Mounts[i].Error
		}
		return obstacle
	})
}
