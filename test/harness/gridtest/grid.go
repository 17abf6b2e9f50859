// Package gridtest runs a grid of the real binary, with each node in a network namespace. A package that uses it has
//
//	func TestMain(m *testing.M) { gridtest.Main(m) }
//
// A busy machine can cause a failover at any time, so a test asks for the head when it needs it.
package gridtest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

// Timeouts for Options.Node.Grid.
const (
	// Hasty makes failovers quick, and false ones likely. It suits tests whose clients put up with any number.
	Hasty = "lease = \"2s\"\nsilence = \"1s\"\nhold = \"2s\"\n"
	// Steady keeps a busy machine from causing failovers. It suits tests that move the head with Stop.
	Steady = "lease = \"10s\"\nsilence = \"10s\"\nhold = \"1m\"\n"
)

// Options describes a grid. The zero value is three nodes of two drives, with the embedded etcd and the default timeouts.
type Options struct {
	Nodes int // 0: three
	// Node describes each node, with two drives unless it says otherwise. Only the first node's file has the tenants and Extra.
	// Its Grid has more lines for that section.
	Node harness.Options
	// Sites has the site of each node, or is nil.
	Sites []string
	// Witness leaves the last node without drives.
	Witness bool
	// ExternalEtcd runs the etcd on the PATH on a machine of its own, in place of the embedded one.
	ExternalEtcd bool
	// Network is the one to use, or nil for a new one.
	Network *Network
}

// Grid is some nodes on one network.
type Grid struct {
	*Network
	Nodes []*Node
	Etcd  *Etcd // nil if it is embedded

	t       testing.TB
	options Options
}

// Node is a daemon on a machine of its own. Its name is "n1", "n2" and so on.
type Node struct {
	*harness.Daemon
	*Machine
	Name string
}

// New writes the nodes' files, and neither formats nor starts anything.
func New(t testing.TB, options Options) *Grid {
	t.Helper()
	g := &Grid{Network: options.Network, t: t, options: options}
	if g.Network == nil {
		g.Network = NewNetwork(t)
	}
	if options.ExternalEtcd {
		g.Etcd = startEtcd(t, g.NewMachine())
	}
	for range cmp.Or(options.Nodes, 3) {
		g.Nodes = append(g.Nodes, g.NewNode(fmt.Sprint("n", len(g.Nodes)+1)))
	}
	return g
}

// Start is New and Form.
func Start(t testing.TB, options Options) *Grid {
	t.Helper()
	g := New(t, options)
	g.Form()
	return g
}

// Form founds the grid on the first node, has the others join, and waits until it is whole. If the
// test passes, it ends with `basalt check`, unless the options say NoCheck. Some node must serve then.
func (g *Grid) Form() {
	g.t.Helper()
	g.Nodes[0].Run("grid", "init")
	g.Nodes[0].Launch()
	for _, n := range g.Nodes[1:] {
		g.Join(n)
	}
	g.AwaitWhole()
	g.t.Cleanup(func() {
		if !g.t.Failed() && !g.options.Node.NoCheck {
			g.Check()
		}
	})
}

// NewNode returns a blank machine with a node's file. It is not added to Nodes.
func (g *Grid) NewNode(name string) *Node {
	g.t.Helper()
	m, options := g.NewMachine(), g.options.Node
	options.Drives, options.Enter, options.NoCheck, options.NoTenants = cmp.Or(options.Drives, 2), m.Enter, true, len(g.Nodes) > 0
	options.Grid = fmt.Sprintf("node = %q\nlisten = \"%s:9400\"\n%s\n", name, m.Address, options.Grid)
	if len(g.Nodes) < len(g.options.Sites) {
		options.Grid += fmt.Sprintf("site = %q\n", g.options.Sites[len(g.Nodes)])
	}
	if g.Etcd != nil {
		options.Grid += fmt.Sprintf("etcd = [%q]\n", g.Etcd.URL)
	}
	n := &Node{Daemon: harness.New(g.t, options), Machine: m, Name: name}
	n.URL, n.TLSURL, n.AdminURL = "http://"+m.Address+":9000", "https://"+m.Address+":9443", "http://"+m.Address+":9001"
	if g.options.Witness && len(g.Nodes) == g.options.Nodes-1 {
		n.Drives = []string{}
	}
	n.WriteConfig()
	g.t.Cleanup(func() {
		if n.Running() {
			n.Kill() // it may be frozen, and a stop would wait for the nodes that have ended before it
		}
		if g.t.Failed() {
			g.t.Logf("%s, at %s:", name, m.Address)
		}
	})
	return n
}

// Token returns a token from any running node.
func (g *Grid) Token(flags ...string) string {
	g.t.Helper()
	return strings.TrimSpace(g.Insist(append([]string{"grid", "token"}, flags...)...))
}

// Join admits a node and launches it.
func (g *Grid) Join(n *Node) {
	g.t.Helper()
	token := g.Token()
	g.await(n.Name+" to join", func() string { return failure(n.Try("node", "join", token)) })
	n.Launch()
}

func failure(r harness.Result) string {
	if r.Exit == 0 {
		return ""
	}
	return fmt.Sprintf("exit status %d: %s%s", r.Exit, r.Stdout, r.Stderr)
}

// await waits until there is no obstacle, and otherwise fails with the last one.
func (g *Grid) await(what string, obstacle func() string) {
	g.t.Helper()
	for deadline := time.Now().Add(harness.Patience); ; time.Sleep(200 * time.Millisecond) {
		if last := obstacle(); last == "" {
			return
		} else if time.Now().After(deadline) {
			g.t.Fatalf("waited in vain for %s: %s", what, last)
		}
	}
}

// Insist runs a command on one running node after another until it succeeds, and returns its output.
func (g *Grid) Insist(args ...string) (output string) {
	g.t.Helper()
	turn := 0
	g.await("basalt "+strings.Join(args, " "), func() string {
		n := g.Nodes[turn%len(g.Nodes)]
		if turn++; !n.Running() {
			return n.Name + " is not running"
		}
		result := n.Try(args...)
		output = result.Stdout
		return failure(result)
	})
	return output
}

// Check runs `basalt check`. It is tried again only if a failover has cut it short.
func (g *Grid) Check() {
	g.t.Helper()
	g.await("basalt check", func() string {
		var checked api.Checked
		result := g.Head().Try("check", "--json")
		if json.Unmarshal([]byte(result.Stdout), &checked) == nil && len(checked.Problems) > 0 {
			g.t.Fatalf("basalt check found:\n%s", strings.Join(checked.Problems, "\n"))
		}
		return failure(result)
	})
}

// status returns a node's status, or else why there is none.
func (n *Node) status() (status api.Status, obstacle string) {
	result := n.Try("status", "--json")
	if json.Unmarshal([]byte(result.Stdout), &status) != nil || status.Grid == nil {
		return status, n.Name + " has no status: " + result.Stdout + result.Stderr
	}
	return status, ""
}

// AwaitWhole waits until every node serves, and the grid can lose any of them.
func (g *Grid) AwaitWhole() {
	g.t.Helper()
	g.await("the grid to be whole", func() string {
		for _, n := range g.Nodes {
			if !n.Running() {
				g.t.Fatalf("%s is not running", n.Name)
			} else if !harness.Serves(n.URL) {
				return n.Name + " doesn't serve"
			}
		}
		status, obstacle := g.Nodes[0].status()
		if obstacle != "" {
			return obstacle
		}
		away := slices.ContainsFunc(status.Grid.Nodes, func(n api.Node) bool { return n.State != api.NodeOnline })
		if status.Health != api.HealthOK || away || len(status.Grid.Nodes) < len(g.Nodes) {
			described, _ := json.Marshal(status)
			return string(described)
		}
		return ""
	})
}

// Head waits until a running node says that it serves as the head, and returns it. No node may be frozen.
func (g *Grid) Head() (head *Node) {
	g.t.Helper()
	g.await("a head", func() (obstacles string) {
		for _, n := range g.Nodes {
			if !n.Running() {
				continue
			}
			status, obstacle := n.status()
			if obstacle == "" && status.Health != api.HealthUnavailable {
				if head = g.Node(status.Grid.Head); head != nil && head.Running() {
					return ""
				}
			}
			obstacles += obstacle + status.Reason + "\n"
		}
		return "none of the nodes knows of one:\n" + obstacles
	})
	return head
}

// Node returns the node of that name, or nil.
func (g *Grid) Node(name string) *Node {
	if i := slices.IndexFunc(g.Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return g.Nodes[i]
	}
	return nil
}

// Others returns all nodes but one.
func (g *Grid) Others(but *Node) []*Node {
	return slices.DeleteFunc(slices.Clone(g.Nodes), func(n *Node) bool { return n == but })
}

// Isolate cuts a node off from the others and from etcd, until its Reconnect. Clients still reach it.
func (g *Grid) Isolate(n *Node, direction Direction) {
	g.t.Helper()
	var others []*Machine
	for _, other := range g.Others(n) {
		others = append(others, other.Machine)
	}
	if g.Etcd != nil {
		others = append(others, g.Etcd.Machine)
	}
	n.Cut(direction, others...)
}

// Freeze stops the node's process until Thaw.
func (n *Node) Freeze() { n.Signal(syscall.SIGSTOP) }

// Thaw lets a frozen node go on.
func (n *Node) Thaw() { n.Signal(syscall.SIGCONT) }

// Patient is a change for a client, which then repeats a request that gets 503 or loses its connection, as SDKs do by default.
func Patient(options *s3.Options) {
	options.Retryer = retry.NewStandard(func(o *retry.StandardOptions) {
		o.MaxAttempts, o.MaxBackoff, o.RateLimiter = 200, 500*time.Millisecond, ratelimit.None
		o.Retryables = []retry.IsErrorRetryable{
			retry.NoRetryCanceledError{}, retry.RetryableConnectionError{},
			retry.RetryableHTTPStatusCode{Codes: map[int]struct{}{http.StatusServiceUnavailable: {}}},
		}
	})
}
