// Package etcd connects a node to its grid's etcd: the user's own cluster, or one that the nodes embed.
//
// An embedded member takes the two ports after grid.listen, for clients and for peers. Both admit only
// the keys of the grid's present nodes. Three nodes vote, or five from five nodes on, spread over the
// sites, and the rest run no member. Each node tends only its own place, with etcd's calls for learners, and decides every step
// anew from what etcd and its disk say, so that a crash between any two steps does no harm.
package etcd

import (
	"cmp"
	"context"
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
	Folder   trust.Folder    // has the peers, which are kept up to date
	Address  string          // grid.listen
	Log      *slog.Logger

	Heartbeat time.Duration // of etcd's leader; 100 ms, or a fifth of Election if that is less
	// Election is how long members wait for a silent leader; 500 ms. If the head dies with that leader, the
	// next head is elected after its lease, two or three times this, and up to half a second.
	Election time.Duration
	Attempt  time.Duration // how long a call waits for one member before it turns to the next; 1 s
	// CertificateLife is that of the certificates that this node shows; trust.DefaultLife.
	CertificateLife time.Duration
	// ClientOnly runs no member, for a command that uses the grid while this node doesn't serve.
	ClientOnly bool
}

func (c Config) external() bool { return len(c.Identity.Etcd.Endpoints) > 0 }

// Cluster is a node's connection to etcd, and its member if it has one.
type Cluster struct {
	config   Config
	client   *client
	keys     *keys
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
	var err error
	if c.keys, err = newKeys(config); err != nil {
		return nil, err
	}
	tend, err := c.connect()
	if err != nil || config.ClientOnly {
		return c, err
	}
	ctx, stop := context.WithCancel(context.Background())
	c.stop, c.stopped = stop, make(chan error, 1)
	go func() {
		var following sync.WaitGroup
		following.Go(func() { c.keys.follow(ctx, c.newRegistry().Pool(config.Identity.Pool).Observer()) })
		err := tend(ctx)
		following.Wait()
		c.stopped <- err
	}()
	return c, nil
}

func (c *Cluster) newRegistry() *registry.Registry {
	return registry.New(c.client, c.config.Identity.Grid, registry.Options{Attempt: 3 * c.config.Attempt})
}

// connect points the client at the cluster, and returns what tends this node's member until its context ends.
func (c *Cluster) connect() (tend func(context.Context) error, _ error) {
	if c.config.external() {
		targets, err := externalTargets(c.config.Identity.Etcd)
		if err != nil {
			return nil, err
		}
		return func(context.Context) error { return nil }, c.client.setTargets(targets)
	}
	r, err := c.config.loadRecord()
	if err = cmp.Or(trust.CheckAddress(c.config.Address), err); err != nil {
		return nil, err
	}
	c.security = credentials.NewTLS(c.keys.clientTLS())
	t := &tender{Cluster: c, record: r, registry: c.newRegistry()}
	t.peers, _ = c.keys.members()
	return t.run, t.follow(false)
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
