// Package client is a mount's side of its protocol: a files.Mount whose calls are carried to the head.
//
// Its programs outlive any head. While there is no connection their calls wait, and afterwards they
// are sent again. Changes that the head has answered but not yet made durable stay in a log, and are replayed
// to a new head that lacks them. If the session was evicted meanwhile, or a replay would overwrite somebody
// else's change, then the handles that were written or locked fail for good, and a new session begins.
package client

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// ErrRefused means that the head will never serve the mount, as after a revocation.
var ErrRefused = errors.New("the mount is refused")

// defaultPeriod stands in for the head's cache lease until that is known.
const defaultPeriod = 5 * time.Second

// Config says how to reach the head. It is a files.Source.
type Config struct {
	// Context ends the wait for a first connection.
	Context context.Context
	// Dial returns a connection to the head. It is called again and again while there is
	// none, until it fails with an error that wraps ErrRefused.
	Dial func(context.Context) (net.Conn, error)
	// Opened, if it is set, is given each client before it first connects.
	Opened func(*Client)
	// Direct, which only a grid's node has, makes large reads at the gates.
	Direct *direct.Node
	// StreamAfter is for simulations, whose files are small. Unless it is zero, a run of so many bytes begins a stream.
	StreamAfter int64
	Defects     Defects
	Log         *slog.Logger
}

// Defects makes a client break its promises, so that a test can prove that it would notice.
type Defects struct {
	NoReplay     bool
	QuietEvicted bool // its handles go on working after an eviction
}

// Client is one mount's session. It is safe for concurrent use.
type Client struct {
	config   Config
	log      *slog.Logger
	name     string
	scope    files.Scope
	cache    files.Cache
	notifier *files.Notifier
	began    time.Time // its clock counts from here

	ctx   context.Context // ends when it can make no more calls, with the reason as its cause
	end   context.CancelCauseFunc
	tasks sync.WaitGroup

	callTags, tryTags, waitTags chan protocol.Tag
	locks                       filelock.Table // those that the head has granted
	spareWrites                 sync.Pool      // of the log's large buffers

	mu      sync.Mutex
	changed chan struct{} // closed when a waiting call should look again; nil unless one is waiting
	conn    *connection   // nil unless calls can be made
	outage  error         // why there is none
	since   time.Time     // when it was made or lost
	period  time.Duration
	session files.SessionID
	root    files.Inode
	// evictions counts the sessions that have been lost.
	evictions        uint64
	greeted, closing bool
	lastComplaint    time.Time // of the outage, in the log

	caches
	inodes    map[files.Inode]*inode
	handles   handles
	gathering []*gathering
	streams   []*stream
	changes   changeLog
	release   protocol.Release // waits for company
	sending   *time.Timer      // sends it; nil unless it holds something
}

// Mount implements files.Source.
func (c Config) Mount(name string, scope files.Scope, cache files.Cache) (files.Mount, error) {
	client, err := Open(c, name, scope, cache)
	if err != nil {
		return nil, err
	}
	return client, nil
}

// Open begins a session. It waits for the head until the configuration's context ends.
func Open(config Config, name string, scope files.Scope, cache files.Cache) (*Client, error) {
	c := &Client{
		config: config, log: cmp.Or(config.Log, slog.New(slog.DiscardHandler)).With("mount", name), name: name, scope: scope, cache: cache,
		began: time.Now(), since: time.Now(), period: defaultPeriod, outage: errors.New("it is connecting"), inodes: map[files.Inode]*inode{},
		callTags: tags(0, protocol.CallTags), tryTags: tags(protocol.FirstTryTag, protocol.FirstWaitTag), waitTags: tags(protocol.FirstWaitTag, protocol.EndOfTags),
		handles: handles{open: map[uint64]*file{}, opening: map[uint64]bool{}}, changes: newChangeLog(),
	}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	c.notifier = files.NewNotifier(cache, c.knows)
	if config.Opened != nil {
		config.Opened(c)
	}
	c.tasks.Go(c.keepConnected)
	c.tasks.Go(c.keepCheckpointing)
	c.tasks.Go(c.watchLease)

	waiting := cmp.Or(config.Context, context.Background())
	c.mu.Lock()
	for c.conn == nil && c.sleep(waiting.Done()) {
	}
	connected, outage := c.conn != nil, c.outage
	c.mu.Unlock()
	if connected {
		return c, nil
	}
	c.end(errors.Join(waiting.Err(), outage))
	c.notifier.Stop()
	c.tasks.Wait()
	return nil, context.Cause(c.ctx)
}

func tags(first, end protocol.Tag) chan protocol.Tag {
	free := make(chan protocol.Tag, end-first)
	for tag := first; tag < end; tag++ {
		free <- tag
	}
	return free
}

func (c *Client) now() time.Duration { return time.Since(c.began) }

// sleep gives up c.mu until broadcast is called. It reports false if cancel is closed or the client has ended.
func (c *Client) sleep(cancel <-chan struct{}) bool {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	changed := c.changed
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-changed:
		return true
	case <-cancel:
	case <-c.ctx.Done():
	}
	return false
}

// broadcast needs c.mu.
func (c *Client) broadcast() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// Ended is closed once every call fails: the client has been refused or closed. Err then says why.
func (c *Client) Ended() <-chan struct{} { return c.ctx.Done() }

// Err returns nil until Ended is closed.
func (c *Client) Err() error { return context.Cause(c.ctx) }

// failure is the error of a call after the client has ended.
func (c *Client) failure() error {
	return fault.Newf(fault.Unavailable, "the mount has ended: %v", c.Err())
}

// Status is how a client is doing.
type Status struct {
	// Outage is why its calls are waiting, or nil. Since is when that began or ended.
	Outage    error
	Since     time.Time
	Evictions uint64
}

// Status never waits for the head.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Status{Outage: cmp.Or(c.Err(), c.outage), Since: c.since, Evictions: c.evictions}
}

// Root implements files.Mount.
func (c *Client) Root() files.Inode {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.root
}

// Distant implements files.Mount.
func (c *Client) Distant() bool { return true }

// Stopping makes the calls fail once there has been no head for two cache leases, or at once if none has anything to lose.
func (c *Client) Stopping() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closing {
		return
	}
	c.closing = true
	asked := time.Now()
	c.tasks.Go(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for c.ctx.Err() == nil {
			if c.conn == nil && (c.changes.settled() && !c.handles.anyWritable() || min(time.Since(asked), time.Since(c.since)) > 2*c.period) {
				c.end(errors.New("it was stopped while the head was out of reach"))
			}
			tick, cancel := context.WithTimeout(c.ctx, c.period/50)
			c.sleep(tick.Done())
			cancel()
		}
	})
}

// Close ends the session, once its handles are closed. It fails if changes that were answered may have been lost.
func (c *Client) Close() error {
	c.Stopping()
	defer c.Abandon()
	c.mu.Lock()
	settled, period := c.changes.settled(), c.period
	c.mu.Unlock()
	if !settled {
		if _, err := c.do(on(&protocol.Sync{}, files.Caller{})); err != nil {
			return err
		}
	}
	defer time.AfterFunc(period, func() { c.end(errors.New("it was closed")) }).Stop()
	farewell := on(&protocol.End{}, files.Caller{})
	farewell.then = func(*protocol.Reply) { c.end(errors.New("it was closed")) }
	_, _ = c.do(farewell) // a head that misses it evicts the session
	return nil
}

// Abandon stops the client as a crash would, without a word to the head.
func (c *Client) Abandon() {
	c.mu.Lock()
	c.closing = true // Stopping must begin no task while they are waited for
	c.mu.Unlock()
	c.end(errors.New("it was abandoned"))
	c.notifier.Stop()
	c.tasks.Wait()
}
