package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/grid/etcd"
	"github.com/basaltstore/basalt/grid/handover"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/mount/admission"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/setup"
	"github.com/basaltstore/basalt/grid/trust"
)

// daemonService is how the daemons of a grid call each other, in JSON.
const daemonService link.Service = "daemon"

// handoverDrain is how long a head that must give way at once waits for the requests under way.
const handoverDrain = time.Second

var errStopping = errors.New("it is stopping")

// member is the daemon as a node of a grid. It lives as long as the process, and opens a service for each of its terms as the head.
type member struct {
	daemon *daemon
	node   *node.Node
	etcd   *etcd.Cluster
	peers  *link.Client
	route  *route
	door   *handover.Door

	chassis  *chassis.Chassis
	hardware *link.Client // reaches the chassis of other nodes

	identity  *trust.Identity
	admission *admission.Server // lets the mounts of clients and nodes reach this node while it is the head
	unmount   func()

	// staying ends once the daemon has been told to stop and has unmounted, after which this node must not be the head.
	staying context.Context
	leave   context.CancelFunc
	// dismissed says that the head has told this node to see its clients off, because it is being removed.
	dismissed  atomic.Bool
	leading    atomic.Bool
	handedOver atomic.Uint64             // the term that it has ended in favor of another node, because it is stopping
	deadline   atomic.Pointer[time.Time] // see stopBy
	parting    sync.Once

	shared    atomic.Pointer[registry.Config] // the grid's configuration, as this node last read it
	etcdSeen  atomic.Pointer[etcd.Report]
	repairing atomic.Pointer[repairJob] // what this node's next term is for
}

// joinGrid readies the node. It waits for no other, as all may be starting at once.
func (d *daemon) joinGrid(ctx context.Context) error {
	c := d.Config
	id, err := c.GridFolder().Identity()
	switch {
	case setup.WasRemoved(c.GridFolder()):
		return ErrRemoved
	case errors.Is(err, trust.ErrNoIdentity):
		return fmt.Errorf("%w yet. On a grid's first node run `basalt grid init`. On a further one, or if the state directory "+
			"was lost, run `basalt node join TOKEN` with a token from `basalt grid token` on a running node. "+
			"If most nodes have lost theirs, see `basalt grid recover --help`", err)
	case err != nil:
		return err
	case id.Name != c.Grid.Node:
		return fmt.Errorf("grid.node is %q, but this machine has joined its grid as %q, and a node can't be renamed", c.Grid.Node, id.Name)
	case d.Salvage:
		return errors.New("a grid's node can't salvage: list the drives that are left in a file without [grid], on one machine")
	}
	if external := c.Grid.ExternalEtcd(); len(external.Endpoints) > 0 {
		if len(id.Etcd.Endpoints) == 0 {
			return errors.New("grid.etcd is set, but this grid was made with the embedded etcd")
		}
		id.Etcd = external // the endpoints and the credentials may have changed
	}
	m := &member{daemon: d, chassis: d.newChassis(id.Name), identity: id}
	m.staying, m.leave = context.WithCancel(context.WithoutCancel(ctx))
	if err := m.open(id); err != nil {
		return err
	}
	m.route = newRoute(m)
	m.door = m.newDoor()
	d.member, d.routes = m, m.routes()
	m.offerCalls()
	m.watchOwnDrives()
	d.spawn(m.route.follow)
	d.spawn(m.followConfig)
	d.spawn(m.stopWhenRemoved)
	d.every(time.Second, func(ctx context.Context) { m.etcdSeen.Store(new(m.etcd.Report(ctx))) })
	m.serveMounts()
	return nil
}

// open claims what the node needs: its port, its drives and its place in etcd.
func (m *member) open(id *trust.Identity) error {
	d, c := m.daemon, m.daemon.Config
	peers, err := c.GridFolder().Peers()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", string(c.Grid.Listen))
	if err != nil {
		return fmt.Errorf("grid.listen: %w", err)
	}
	d.onStop(func() error {
		_ = listener.Close() // the node has closed it, if it has run
		return nil
	})
	queue, err := host.NewQueue(host.Options{Mode: host.Mode(c.Pool.IO)})
	if err != nil {
		return err
	}
	d.onStop(queue.Close)
	d.onStop(d.discardEtcd)
	m.etcd, err = etcd.Open(etcd.Config{
		Identity: id, Folder: c.GridFolder(), Address: string(c.Grid.Listen), Election: time.Duration(c.Grid.EtcdElection), Log: d.log.Logger,
		CertificateLife: time.Duration(c.Grid.CertificateLife),
	})
	if err != nil {
		return err
	}
	d.onStop(m.etcd.Close)
	m.node, err = node.New(node.Config{
		Identity: id, Address: string(c.Grid.Listen), Site: c.Grid.Site, Version: d.Version, Peers: peers, Store: m.etcd.Store(), Listener: listener,
		Witness: c.Witness(),
		Drives:  m.chassis.Guard(queue), Paths: m.drivePaths, Terms: setup.TermFile(c.GridFolder()), StateDir: string(c.StateDir), MemoryBytes: int64(c.Pool.Memory),
		Fit: m.fit, Lead: m.lead, Departures: m, KeyFile: string(c.Encryption.KeyFile), CertificateLife: time.Duration(c.Grid.CertificateLife),
		Timeouts: node.Timeouts{Lease: time.Duration(c.Grid.Lease), Silence: time.Duration(c.Grid.Silence)}, Log: d.log.Logger,
	})
	if err != nil {
		return err
	}
	m.peers = m.node.Dialer().Client(daemonService)
	return nil
}

func (m *member) drivePaths() []string {
	paths, _ := drivePaths(m.daemon.latest.Load()) // a glob that has come to match two classes is reported at the next start
	return paths
}

// fit returns why this node can't be the head.
func (m *member) fit() error {
	if m.staying.Err() != nil || m.dismissed.Load() {
		return errStopping
	}
	if _, err := keyring.Load(string(m.daemon.Config.Encryption.KeyFile)); err != nil {
		return fmt.Errorf("it lacks the master key, which can be copied from any other node: %w", err)
	}
	return m.node.KeyProblem()
}

// serveGrid runs the node until ctx ends. It goes on serving the other nodes until its own clients have been answered.
func (d *daemon) serveGrid(ctx context.Context) error {
	if err := startParts(ctx, append([]part{d.joinGrid}, d.partsAfter()...)); err != nil {
		return err
	}
	m := d.member
	d.whole.Store(true)
	m.route.serveForwarded()
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() {
		d.log.Info("stopping")
		d.notify(d.manager.Stopping())
		m.unmount() // first, since it needs a head, and this node may be the only one that can be
		m.leave()
		m.seeClientsOff()
		stop()
	})()
	d.log.Info("serving", "node", m.node.Name(), "grid", d.Config.Grid.Listen)
	d.notify(d.manager.Ready())
	if err := m.node.Run(running); err != nil || !m.removed() || m.dismissed.Load() {
		return err
	}
	return ErrRemoved
}

// lead serves one term as the head.
func (m *member) lead(ctx context.Context, t *node.Takeover) error {
	d, began := m.daemon, time.Now()
	m.leading.Store(true)
	defer m.leading.Store(false)
	// Until it serves, it has nothing to hand over.
	started := context.AfterFunc(m.staying, func() { t.Resign(errStopping) })
	defer started()
	merged, err := d.serviceConfig().WithShared(t.Config.Data)
	if err != nil {
		return err
	}
	if job := m.repairing.Swap(nil); job != nil {
		return m.repairInTerm(ctx, t, merged, job)
	}
	s := &service{daemon: d, config: merged, head: &headship{Takeover: t, revision: t.Config.Revision}}
	s.head.conductor, s.head.handingOver = m.newConductor(t), make(chan struct{}, 1)
	if err := s.start(ctx); err != nil {
		return err
	}
	started()
	s.offerDepartures()
	d.gate.admit(s)
	m.route.setLocal(t.Term(), nil)
	d.log.Info("serving as the head", "term", t.Term(), "took", time.Since(began).Round(time.Millisecond))
	s.spawn(func(ctx context.Context) {
		select {
		case <-t.Born():
			m.route.setLocal(t.Term(), &s.head.s3)
		case <-ctx.Done():
		}
	})
	s.spawn(s.followConfig)
	s.spawn(func(ctx context.Context) { t.Upkeep(ctx, s.core) })
	s.spawn(s.gatherReports)
	s.spawn(s.handOverWhenStopping)

	cause := s.core.AwaitReopening(ctx)
	m.route.clearLocal(t.Term())
	if err := d.closeService(s); err != nil {
		d.log.Debug("the pool was not closed cleanly", "error", err)
	}
	d.gate.setState(starting)
	return cause
}

// headship is what a service has only on a grid's head.
type headship struct {
	*node.Takeover

	configuring sync.Mutex
	revision    uint64 // of the configuration in force; guarded by configuring

	reports sync.Map // of nodeReport, by name

	s3          termHandler
	handingOver chan struct{} // holds a token while the conductor is in use
	conductor   *handover.Conductor
}
