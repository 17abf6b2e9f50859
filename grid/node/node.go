// Package node is one member of a grid: its port, its gate, its standby, and the loop that makes it the
// head when there is none.
//
// etcd decides who is the head, and gives each one a higher term. Nothing else rests on etcd's timing.
// A head is kept from the drives by the gates, from the root by its term, and from its clients by its
// read lease, so a node may be wrong about being the head for as long as it likes.
//
// The package doesn't serve clients. For each of its terms it calls Config.Lead, which opens the core.
package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/masterkey"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/standby"
	"github.com/basaltstore/basalt/grid/trust"
)

// GateService is where heads and candidates call a node.
const GateService = gateService

// The services on a node's port that this package uses.
const (
	gateService    link.Service = "gate"
	standbyService link.Service = "standby"
)

// maxSkew is how far a head's clock may be from those of most nodes. Locks and expiry go by it.
const maxSkew = 5 * time.Second

// Config is what a node is made of.
type Config struct {
	Identity *trust.Identity
	// Address, Site and Version are what the other nodes are told of this one.
	Address, Site, Version string
	// Witness says that this node has no drives, and only helps to elect the head.
	Witness bool
	// Peers are the nodes as last known, for the time until etcd answers.
	Peers    []trust.Peer
	Store    kv.Store
	Listener net.Listener
	// Dial makes the connections to other nodes. Nil means TCP.
	Dial func(ctx context.Context, address string) (net.Conn, error)

	// Drives reaches this node's own drives, and Paths lists those that are configured.
	Drives device.Queue
	Paths  func() []string
	Terms  gate.TermStore
	// StateDir holds the index, which the standby and the head take turns at.
	StateDir    string
	MemoryBytes int64

	// Fit returns why this node must not be the head at present, or nil.
	Fit func() error
	// Lead opens the core with the takeover's help, and serves until ctx ends or the core must be opened
	// again. It returns once the core is closed.
	Lead func(ctx context.Context, t *Takeover) error
	// KeyFile has this node's master keys, which it keeps in step with the grid's.
	KeyFile string
	// CertificateLife is that of the certificates that this node shows. Zero means trust.DefaultLife.
	CertificateLife time.Duration
	// Departures is called only while this node is the head.
	Departures Departures

	Timeouts Timeouts
	Clock    gate.Clock // nil means this machine's
	Defects  Defects
	Log      *slog.Logger
}

// Timeouts are the two settings from which all of a node's times follow. Zero values take the defaults.
type Timeouts struct {
	// Lease is how long a head outlives its last sign of life, in etcd and at the gates: 3 s.
	Lease time.Duration
	// Silence is how long a node may say nothing before the head goes on without it: 1.5 s.
	Silence time.Duration
}

// beat is the time between two pings, and between two looks at anything that has no signal of its own.
func (t Timeouts) beat() time.Duration { return t.Silence / 6 }

// gate allows a new session a whole lease, since its handshakes and the saving of the term take far longer than a ping.
func (t Timeouts) gate() gate.Timeouts {
	return gate.Timeouts{Ping: t.beat(), Silence: t.Silence, Lease: t.Lease, LeaseWait: t.Lease, Connect: t.Lease, Idle: 3 * t.Lease}
}

// Defects makes a node break the grid's invariants, so that a test can prove that it would notice.
type Defects struct {
	gate.Defects
	NoLeaseCheck, UnconditionalCommit, RingOnOneNode bool
}

// Node is a member of a grid. It is safe for concurrent use.
type Node struct {
	config   Config
	name     string
	log      *slog.Logger
	port     *link.Server
	dialer   *link.Dialer
	gate     *gate.Gate
	standby  *standby.Standby
	registry *registry.Registry
	pool     *registry.Pool
	observer *registry.Observer
	keys     *masterkey.Keeper

	head    atomic.Pointer[Takeover] // nil unless this node is the head, or is taking over
	setback atomic.Pointer[error]    // why it last couldn't be the head
	removed chan struct{}
}

// New returns a node that does nothing until it is run.
func New(config Config) (n *Node, err error) {
	config.Timeouts = Timeouts{cmp.Or(config.Timeouts.Lease, 3*time.Second), cmp.Or(config.Timeouts.Silence, 1500*time.Millisecond)}
	if config.Clock == nil {
		config.Clock = gate.SystemClock{}
	}
	id := config.Identity
	n = &Node{config: config, name: id.Name, log: config.Log, removed: make(chan struct{})}
	n.registry = registry.New(config.Store, id.Grid, registry.Options{
		Lease: config.Timeouts.Lease, Commit: 2 * config.Timeouts.Lease, Now: config.Clock.Wall, UnconditionalCommit: config.Defects.UnconditionalCommit,
	})
	n.pool = n.registry.Pool(id.Pool)
	n.observer = n.pool.Observer()
	options := link.Options{Now: config.Clock.Wall, Log: config.Log, Dial: config.Dial, Admit: n.admit, CertificateLife: config.CertificateLife}
	if n.port, err = link.NewServer(id, options); err != nil {
		return nil, err
	}
	if n.dialer, err = link.NewDialer(id, n.addressOf, options); err != nil {
		return nil, err
	}
	n.gate, err = gate.New(gate.Options{
		Node: n.name, Queue: config.Drives, Paths: config.Paths, Terms: config.Terms, MemoryBytes: config.MemoryBytes / 4,
		Clock: config.Clock, Timeouts: config.Timeouts.gate(), Defects: config.Defects.Defects,
	})
	if err != nil {
		return nil, err
	}
	n.standby = standby.New(standby.Config{
		Dir: appliance.IndexDir(config.StateDir), OverlayBytes: int(config.MemoryBytes / 16),
		Term: func() uint64 { return n.gate.Info().Term }, Timing: config.Timeouts.standby(), Log: config.Log,
	})
	n.keys = n.newKeeper()
	n.offerServices()
	return n, nil
}

func (n *Node) offerServices() {
	n.port.Handle(gateService, link.Nodes, func(ctx context.Context, c *link.Conn) {
		if err := n.gate.Serve(ctx, c); err != nil {
			n.log.Debug("a connection to the gate has ended", "peer", c.Peer.Name, "cause", err)
		}
	})
	n.port.Handle(standbyService, link.Nodes, func(ctx context.Context, c *link.Conn) {
		n.log.Debug("a connection to the standby has ended", "peer", c.Peer.Name, "cause", n.standby.Serve(ctx, c))
	})
	n.keys.Register(n.port)
	join.Server{
		Identity: n.config.Identity, Registry: n.registry, Describe: n.describe, Log: n.log,
		MasterKey: n.masterKeysForJoiner,
		Answering: func(ctx context.Context, member registry.Node) bool {
			_, err := n.probe(ctx, member.Name, n.config.Timeouts.Lease)
			return err == nil || errors.Is(err, gate.ErrVersion)
		},
	}.Register(n.port)
}

// Run serves the other nodes and takes part in elections, until ctx ends. If this node
// is the head then, it hands over before it closes its gate.
func (n *Node) Run(ctx context.Context) error {
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	var running errgroup.Group
	running.Go(func() error { return n.port.Serve(background, n.config.Listener) })
	running.Go(func() error {
		n.observer.Run(background)
		return nil
	})
	running.Go(func() error {
		n.register(background)
		return nil
	})
	running.Go(func() error {
		n.watchMembership(background)
		return nil
	})
	for _, tend := range []func(context.Context){n.keys.Run, n.reviewPeers} {
		running.Go(func() error {
			tend(background)
			return nil
		})
	}
	if n.config.Witness {
		n.setback.Store(new(errWitness))
		<-ctx.Done()
	} else {
		n.standby.Start()
		n.stand(ctx)
	}
	stop()
	return errors.Join(running.Wait(), n.standby.Close(), n.gate.Close())
}

// register keeps the registry's record of this node true.
func (n *Node) register(ctx context.Context) {
	c := n.config
	self := registry.Node{Name: n.name, Address: c.Address, Site: c.Site, Version: c.Version, Key: c.Identity.KeyFingerprint()}
	self.Format, self.Witness = pool.FormatVersion, c.Witness
	if err := n.registry.UpdateNode(ctx, self); err != nil && ctx.Err() == nil {
		n.log.Error("the grid doesn't take this node's record", "error", err)
	}
}

// admit shuts out a node that has been removed, or replaced under its name. Clients are judged by the head.
func (n *Node) admit(holder trust.Holder) error {
	if holder.Role == trust.RoleClient {
		return nil
	}
	state, _ := n.observer.State()
	if state.WasRemoved(holder.Key) {
		return link.ErrPeerRemoved
	}
	return n.admitMember(holder)
}

func (n *Node) addressOf(name string) (string, bool) {
	for _, member := range n.members() {
		if member.Name == name {
			return member.Address, member.Address != ""
		}
	}
	return "", false
}

// members returns the grid's nodes as last known.
func (n *Node) members() []registry.Node {
	if state, _ := n.observer.State(); len(state.Nodes) > 0 {
		return state.Nodes
	}
	var known []registry.Node
	for _, peer := range n.config.Peers {
		known = append(known, registry.Node{Name: peer.Name, Address: peer.Address, Key: peer.Key})
	}
	return known
}

func (n *Node) probe(ctx context.Context, name string, limit time.Duration) (gate.Info, error) {
	if name == n.name {
		return n.gate.Info(), nil
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return gate.Probe(ctx, n.dialer.For(gateService), name)
}

// Name returns the node's name.
func (n *Node) Name() string { return n.name }

// Port returns the node's port, to which the daemon adds services of its own.
func (n *Node) Port() *link.Server { return n.port }

// Dialer connects to the services of other nodes.
func (n *Node) Dialer() *link.Dialer { return n.dialer }

// State returns what etcd last said, which may be out of date, and a channel that is closed when it says more.
func (n *Node) State() (registry.State, <-chan struct{}) { return n.observer.State() }

// StoredConfig returns the grid's newest configuration.
func (n *Node) StoredConfig(ctx context.Context) (registry.Config, error) {
	return n.registry.Config(ctx, n.config.Identity.Secret)
}

// StoreConfig replaces the grid's configuration, and returns its revision. It fails once
// there is a higher term, whose head may be serving with the configuration before.
func (t *Takeover) StoreConfig(ctx context.Context, data []byte) (uint64, error) {
	return t.term.SetConfig(ctx, t.node.config.Identity.Secret, data)
}
