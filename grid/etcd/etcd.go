// Package etcd connects a node to its grid's etcd: the user's own cluster, or one that the nodes embed.
//
// An embedded member takes the two ports after grid.listen, for clients and for peers. Both admit only
// node certificates of the grid's authority. Three nodes vote, or five from five nodes on, spread over the
// sites, and the rest run no member. Each node tends only its own place, with etcd's calls for learners, and decides every step
// anew from what etcd and its disk say, so that a crash between any two steps does no harm.
package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// Config is a node's settings for etcd. Zero durations take the defaults.
type Config struct {
	Identity *trust.Identity // whose Etcd says whether etcd is embedded
	Folder   trust.Folder    // has the peers, which are kept up to date if etcd is embedded
	Address  string          // grid.listen
	Log      *slog.Logger

	Heartbeat time.Duration // of etcd's leader; 100 ms, or a fifth of Election if that is less
	// Election is how long members wait for a silent leader; 500 ms. If the head dies with that leader, the
	// next head is elected after its lease, two or three times this, and up to half a second.
	Election time.Duration
	Attempt  time.Duration // how long a call waits for one member before it turns to the next; 1 s
	// ClientOnly runs no member, for a command that uses the grid while this node doesn't serve.
	ClientOnly bool
}

func (c Config) external() bool { return len(c.Identity.Etcd.Endpoints) > 0 }

// Cluster is a node's connection to etcd, and its member if it has one.
type Cluster struct {
	config   Config
	client   *client
	security credentials.TransportCredentials // of the embedded members
	stop     context.CancelFunc
	stopped  chan error

	mu      sync.Mutex
	members []member // as last known
	problem error    // of this node's member
}

// Open connects to etcd, and starts and tends this node's member in the background. It waits for nothing.
func Open(config Config) (*Cluster, error) {
	config.Election, config.Attempt = cmp.Or(config.Election, 500*time.Millisecond), cmp.Or(config.Attempt, time.Second)
	config.Heartbeat = cmp.Or(config.Heartbeat, min(100*time.Millisecond, config.Election/5))
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Heartbeat < time.Millisecond || config.Election < 5*config.Heartbeat || config.Election > 50*time.Second {
		return nil, fmt.Errorf("etcd's election timeout (%v) must be from 5 times its heartbeat (%v, at least 1ms) to 50s",
			config.Election, config.Heartbeat)
	}
	settings := config.Identity.Etcd
	c := &Cluster{config: config, client: &client{attempt: config.Attempt, user: settings.User, password: settings.Password, began: time.Now()}}
	if !config.external() {
		return c, c.openEmbedded()
	}
	targets, err := externalTargets(settings)
	if err != nil {
		return nil, err
	}
	return c, c.client.setTargets(targets)
}

func (c *Cluster) openEmbedded() error {
	id := c.config.Identity
	own, badCertificate := id.TLS()
	authority, badAuthority := x509.ParseCertificate(id.Authority)
	peers, badPeers := c.config.Folder.Peers()
	r, badRecord := c.config.loadRecord()
	if err := cmp.Or(trust.CheckAddress(c.config.Address), badCertificate, badAuthority, badPeers, badRecord); err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	c.security = credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS13, RootCAs: roots,
		Certificates: []tls.Certificate{own}, ServerName: trust.NodeHost})
	t := &tender{Cluster: c, record: r, peers: peers, registry: registry.New(c.client, id.Grid, registry.Options{Attempt: 3 * c.config.Attempt})}
	if err := t.follow(false); err != nil || c.config.ClientOnly {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	c.stop, c.stopped = stop, make(chan error, 1)
	go func() { c.stopped <- t.run(ctx) }()
	return nil
}

// Store returns the cluster's keys.
func (c *Cluster) Store() kv.Store { return c.client }

// Close stops this node's member and closes the connections. The member keeps its place in the cluster.
func (c *Cluster) Close() (err error) {
	if c.stop != nil {
		c.stop()
		err = <-c.stopped
		c.stop = nil
	}
	return cmp.Or(err, c.client.setTargets(nil))
}
