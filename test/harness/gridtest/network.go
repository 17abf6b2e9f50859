package gridtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// enclosedVariable is set in the process that Main has started in a network namespace of its own.
const enclosedVariable = "BASALT_TEST_ENCLOSED"

// Main builds the binary, and runs the tests in a network namespace from which no packet can leave.
// The namespaces of the tests have no names, so the kernel removes them however the process ends.
func Main(m *testing.M) {
	if os.Getenv(enclosedVariable) != "" {
		if output, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
			panic(fmt.Errorf("ip: %w\n%s", err, output))
		}
		m.Run()
		return
	}
	var err error
	harness.WithBinary(func() {
		tests := exec.Command("/proc/self/exe", os.Args[1:]...)
		tests.Env = append(os.Environ(), enclosedVariable+"=1", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
		tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
		tests.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
		err = tests.Run()
	})
	if err != nil {
		fmt.Fprintln(os.Stderr, "the tests in their network namespace:", err)
		os.Exit(1)
	}
}

// networks counts the networks of this process, so that each has addresses of its own.
var networks atomic.Int32

// Network is a bridge in the tests' namespace, and the machines on it.
type Network struct {
	t        testing.TB
	number   int32
	machines int
}

// NewNetwork returns a network without machines.
func NewNetwork(t testing.TB) *Network {
	t.Helper()
	if os.Getenv(enclosedVariable) == "" {
		t.Fatal("TestMain must call gridtest.Main")
	}
	n := &Network{t: t, number: networks.Add(1)}
	harness.Run(t, "ip", "link", "add", n.bridge(), "up", "type", "bridge")
	t.Cleanup(func() { harness.Run(t, "ip", "link", "delete", n.bridge()) })
	harness.Run(t, "ip", "address", "add", n.Hub()+"/24", "dev", n.bridge())
	return n
}

func (n *Network) bridge() string { return fmt.Sprint("hub", n.number) }

func (n *Network) address(machine int) string {
	return fmt.Sprintf("10.%d.%d.%d", 77+n.number/256, n.number%256, machine)
}

// Hub returns the test's own address. Its requests come from there, and its servers can listen there.
func (n *Network) Hub() string { return n.address(254) }

// Machine is a network namespace with one address.
type Machine struct {
	Address string
	// Enter is put before a command to run it on the machine.
	Enter []string

	t testing.TB
}

// NewMachine adds a machine to the network.
func (n *Network) NewMachine() *Machine {
	n.t.Helper()
	namespace, err := newNamespace()
	harness.Must(n.t, err)
	n.t.Cleanup(func() { harness.Must(n.t, namespace.Close()) })
	n.machines++
	path, cable := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), namespace.Fd()), fmt.Sprintf("v%d-%d", n.number, n.machines)
	m := &Machine{Address: n.address(n.machines), Enter: []string{"nsenter", "--net=" + path}, t: n.t}
	harness.Run(n.t, "ip", "link", "add", cable, "master", n.bridge(), "up", "type", "veth", "peer", "eth0", "netns", path)
	m.run("ip", "address", "add", m.Address+"/24", "dev", "eth0")
	m.run("ip", "link", "set", "eth0", "up")
	m.run("ip", "link", "set", "lo", "up")
	return m
}

// newNamespace returns a network namespace that lives as long as the file is open.
// The thread goes back to the old one and lives on, since its end would kill the daemons that it has started.
func newNamespace() (*os.File, error) {
	const own = "/proc/thread-self/ns/net"
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	old, err := os.Open(own)
	if err != nil {
		return nil, err
	}
	defer old.Close()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	made, err := os.Open(own)
	return made, errors.Join(err, unix.Setns(int(old.Fd()), unix.CLONE_NEWNET))
}

func (m *Machine) run(argv ...string) {
	m.t.Helper()
	harness.Run(m.t, append(m.Enter[:len(m.Enter):len(m.Enter)], argv...)...)
}

// Direction says which of a machine's packets are dropped.
type Direction int

// The directions.
const (
	Incoming Direction = 1 << iota
	Outgoing
	Both = Incoming | Outgoing
)

// Cut drops the packets between this machine and the others given, until Reconnect. The test still reaches it.
func (m *Machine) Cut(direction Direction, others ...*Machine) {
	m.t.Helper()
	var addresses []string
	for _, other := range others {
		addresses = append(addresses, other.Address)
	}
	rules, set := "", strings.Join(addresses, ", ")
	if direction&Incoming != 0 {
		rules += fmt.Sprintf("chain in { type filter hook input priority 0; ip saddr { %s } drop; }\n", set)
	}
	if direction&Outgoing != 0 {
		rules += fmt.Sprintf("chain out { type filter hook output priority 0; ip daddr { %s } drop; }\n", set)
	}
	m.run("nft", "table ip cut {\n"+rules+"}")
}

// Reconnect undoes every Cut.
func (m *Machine) Reconnect() {
	m.t.Helper()
	m.run("nft", "flush", "ruleset")
}
