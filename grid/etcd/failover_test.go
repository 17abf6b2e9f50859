package etcd

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/registry"
)

const nodeVariable = "BASALT_TEST_ETCD_NODE"

func TestMain(m *testing.M) {
	if encoded := os.Getenv(nodeVariable); encoded != "" {
		runNode(encoded)
	}
	m.Run()
}

// runNode is a node in a process of its own. The first head is etcd's leader, and any node is the next.
func runNode(encoded string) {
	ctx, n := context.Background(), &node{}
	if err := json.Unmarshal([]byte(encoded), &n.Config); err != nil {
		panic(err)
	}
	n.Cluster = must(Open(n.Config))
	pool := n.registry().Pool("p")
	observer := pool.Observer()
	go observer.Run(ctx)
	for {
		state, changed := observer.State()
		if state.Head == "" && (state.Term > 0 || n.leadsThree(ctx)) {
			if term, err := pool.Campaign(ctx, n.Identity.Name, 0); err == nil {
				epoch := term.Root().Epoch
				_ = term.Commit(epoch, epoch+1, make([]byte, registry.MaxRootBytes))
				<-term.Deposed()
			}
		}
		select {
		case <-changed:
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func (n *node) leadsThree(ctx context.Context) bool {
	report := n.Report(ctx)
	return report.Spare() == 1 && slices.Contains(report.Voters, Voter{Name: n.Identity.Name, Reachable: true, Leader: true})
}

// processes is a grid of three processes, and a client of it.
type processes struct {
	*grid
	commands map[string]*exec.Cmd
	pool     *registry.Pool
}

func startProcesses(t testing.TB) *processes {
	p := &processes{grid: newGrid(t, 3), commands: map[string]*exec.Cmd{}}
	p.stop(p.nodes...)
	p.spawn()
	client := &node{Config: p.nodes[2].Config}
	client.ClientOnly = true
	p.start(client)
	t.Cleanup(func() { p.stop(client) })
	p.pool = client.registry().Pool("p")
	p.awaitEpoch(1)
	return p
}

func (p *processes) spawn() {
	for _, n := range p.nodes {
		cmd, config := exec.Command(os.Args[0]), n.Config
		config.Log = nil
		cmd.Env, cmd.Stderr = append(os.Environ(), nodeVariable+"="+string(must(json.Marshal(config)))), os.Stderr
		spawn(p, cmd)
		p.commands[n.Identity.Name] = cmd
	}
}

func (p *processes) awaitEpoch(epoch uint64) {
	eventually(p, "a head has committed a root", func() bool { return must(p.pool.Root(p.ctx)).Epoch >= epoch })
}

func (p *processes) kill() {
	for _, cmd := range p.commands {
		_, _ = cmd.Process.Kill(), cmd.Wait()
	}
}

// failOver signals the head, and returns how long it takes until another node has won a campaign.
func (p *processes) failOver(signal syscall.Signal) time.Duration {
	var before registry.State
	eventually(p, "there is a head", func() bool { before = must(p.pool.State(p.ctx)); return before.Head != "" })
	start := time.Now()
	check(p, p.commands[before.Head].Process.Signal(signal))
	eventually(p, "there is another head", func() bool { return must(p.pool.State(p.ctx)).Term > before.Term })
	return time.Since(start)
}

func TestAHeadFollowsAFrozenOneAndTheDeathOfAll(t *testing.T) {
	t.Parallel()
	p := startProcesses(t)
	p.failOver(syscall.SIGSTOP)
	p.awaitEpoch(2)
	epoch := must(p.pool.Root(p.ctx)).Epoch
	p.kill()
	p.spawn()
	p.awaitEpoch(epoch + 1)
}

// BenchmarkFailover measures the time without a head after the loss of a node that is both the head and etcd's leader.
func BenchmarkFailover(b *testing.B) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		b.Run(signal.String(), func(b *testing.B) {
			var total, worst time.Duration
			for range b.N {
				p := startProcesses(b)
				took := p.failOver(signal)
				total, worst = total+took, max(worst, took)
				p.kill()
			}
			b.ReportMetric(total.Seconds()/float64(b.N), "s/failover")
			b.ReportMetric(worst.Seconds(), "s/worst")
		})
	}
}
