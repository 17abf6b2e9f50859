package host

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	// maxControlBytes bounds the frames that are not calls, and the calls that wait for a lock.
	maxControlBytes = 16 << 10
	// maxReleasing is how many messages of handles to close may be under way.
	maxReleasing = 4
	// syncsInARow covers the steps with which a program saves a file safely.
	syncsInARow = 4
)

// connection is a session's connection, from its welcome on.
type connection struct {
	*session
	wire  *protocol.Conn
	close context.CancelFunc
	// Once ctx has ended no call is answered, though the connection may still be open.
	ctx      context.Context
	endCalls context.CancelFunc

	resumed atomic.Bool
	tasks   sync.WaitGroup
	// idle hands a call to a goroutine whose stack has grown already.
	idle      chan *call
	idlers    atomic.Int32
	releasing chan struct{}
	renewals  chan protocol.Renew

	lentReads lentReads
	uploads   uploads
	syncs     *rate.Limiter // see Config.SyncInterval

	tags  sync.Mutex
	calls map[protocol.Tag]*call
	// A tag's lock is held while its reply is being sent. The next call with that tag waits
	// for it, or a client that doesn't read could make any number of calls, and have them all kept.
	replying [protocol.EndOfTags]sync.Mutex

	// Under the session's mu.
	progress protocol.Progress
	stalled  int // ticks
}

func newConnection(ctx context.Context, cancel context.CancelFunc, wire *protocol.Conn, s *session) *connection {
	ctx, endCalls := context.WithCancel(ctx)
	return &connection{
		session: s, wire: wire, close: cancel, ctx: ctx, endCalls: endCalls, calls: map[protocol.Tag]*call{},
		syncs: rate.NewLimiter(rate.Every(s.host.config.SyncInterval), syncsInARow),
		idle:  make(chan *call), releasing: make(chan struct{}, maxReleasing), renewals: make(chan protocol.Renew, 1),
	}
}

// inspect reports whether anything has arrived since the last tick, and for how many ticks one frame has been on its way.
func (c *connection) inspect() (heard bool, stalled int) {
	before, now := c.progress, c.wire.Progress()
	if c.progress, c.stalled = now, c.stalled+1; !now.Stalled(before) {
		c.stalled = 0
	}
	return now.Received != before.Received, c.stalled
}

// serve returns when the connection and all its calls have ended.
func (c *connection) serve(peer Peer) error {
	c.mu.Lock()
	c.conn, c.address, c.silent = c, peer.Address, 0
	c.mu.Unlock()
	if peer.Tenant == "" {
		c.lentReads.lender = c.host.config.Lender
	}
	c.forgetInodes()
	c.feed.connect(true)
	err := c.welcome()
	if err == nil {
		c.tasks.Go(c.speak)
		err = c.listen()
	}
	c.endCalls()
	if !errors.As(err, new(farewell)) {
		c.close()
	}
	c.feed.connect(false)
	c.tasks.Wait()
	c.lentReads.recall()
	c.uploads.discard()
	if leaving, ok := errors.AsType[farewell](err); ok {
		c.feed.release()
		err = c.wire.Send(protocol.Frame{Kind: protocol.KindReply, Tag: protocol.Tag(leaving), Message: &protocol.Reply{Err: c.leave()}})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.conn = nil
	return err
}

// farewell ends the calls of a connection whose client has asked, under this tag, to end its session.
type farewell protocol.Tag

func (farewell) Error() string { return "the mount has ended" }

// leave ends the session, once all that it has written is durable.
func (c *connection) leave() error {
	if err := c.end(); err != nil {
		c.doom("it has been unmounted")
		return err
	}
	c.log.Info("a mount has ended", "client", c.Client.Holder, "mount", c.Client.Name)
	return c.Sync()
}

func (c *connection) welcome() (err error) {
	welcome := protocol.Welcome{Version: protocol.NewestVersion, Session: c.ID, Root: c.Root(), Period: c.host.config.Lease, Replay: c.Replaying()}
	if welcome.Replay {
		if welcome.Receipts, err = c.Receipts(); err != nil {
			return err
		}
	}
	if err := c.CheckLease(); err != nil {
		return err
	}
	return c.wire.Send(
		protocol.Frame{Kind: protocol.KindWelcome, Message: &welcome},
		protocol.Frame{Kind: protocol.KindNotices, Message: c.feed.next(true)},
	)
}

// speak sends all that is not a reply.
func (c *connection) speak() {
	ticker := time.NewTicker(c.host.config.Lease / 5)
	defer ticker.Stop()
	for {
		frame := protocol.Frame{Kind: protocol.KindAlive}
		select {
		case <-c.ctx.Done():
			return
		case <-ticker.C:
		case renewal := <-c.renewals:
			if renewal.Lease = 0; c.Recorded() {
				// The next head waits only for as long as the record says.
				renewal.Lease = c.feed.renew(min(c.host.config.Lease, c.Client.Lease) - c.host.config.LeaseAge())
			}
			frame = protocol.Frame{Kind: protocol.KindRenew, Message: &renewal}
		case <-c.feed.wake:
			batch := c.feed.next(false)
			if batch == nil {
				continue
			}
			frame = protocol.Frame{Kind: protocol.KindNotices, Message: batch}
		}
		if c.CheckLease() != nil || c.wire.Send(frame) != nil {
			c.close()
		}
	}
}

// listen reads frames until the connection ends.
func (c *connection) listen() error {
	for {
		header, err := c.wire.Next()
		if err != nil {
			return err
		}
		switch header.Kind {
		case protocol.KindRequest:
			err = c.receiveCall(header)
		case protocol.KindCancel:
			err = c.cancel(header)
		case protocol.KindRenew:
			err = c.receiveRenewal(header)
		case protocol.KindDropped:
			var dropped protocol.Dropped
			if err = c.wire.Receive(header, maxControlBytes, &dropped); err == nil {
				err = c.feed.acknowledge(dropped.Batch)
			}
		case protocol.KindRelease:
			err = c.receiveRelease(header)
		default:
			err = protocol.ErrMalformed
		}
		if err != nil {
			return err
		}
	}
}

func (c *connection) receiveRenewal(header protocol.Header) error {
	var renewal protocol.Renew
	if err := c.wire.Receive(header, maxControlBytes, &renewal); err != nil {
		return err
	}
	select {
	case c.renewals <- renewal:
	default: // the last is still unanswered
	}
	return nil
}

func (c *connection) receiveRelease(header protocol.Header) error {
	var release protocol.Release
	if err := c.wire.Receive(header, maxControlBytes, &release); err != nil {
		return err
	}
	for _, lookups := range release.Lookups {
		c.Forget(lookups.Inode, lookups.Count)
	}
	c.lentReads.settle(release.Loans...)
	if len(release.Handles) == 0 {
		return nil
	}
	select {
	case c.releasing <- struct{}{}:
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
	c.start(&call{connection: c, closes: release.Handles})
	return nil
}

func (c *connection) cancel(header protocol.Header) error {
	if header.BodyBytes > 0 {
		return protocol.ErrMalformed
	}
	c.tags.Lock()
	defer c.tags.Unlock()
	if k := c.calls[header.Tag]; k != nil { // otherwise it has been answered
		k.canceled = true
		if k.interrupt != nil {
			k.interrupt()
		}
	}
	return nil
}

func (c *connection) receiveCall(header protocol.Header) error {
	k := &call{connection: c, tag: header.Tag}
	err := k.receive(header)
	c.tags.Lock()
	if err == nil && c.calls[k.tag] != nil {
		err = protocol.ErrMalformed
	}
	c.calls[k.tag] = k
	c.tags.Unlock()
	if err != nil {
		c.host.limits.takeBack(c.share, k.memory)
		return err
	}
	if _, ends := k.Args.(*protocol.End); ends {
		c.host.limits.takeBack(c.share, k.memory)
		return farewell(k.tag)
	}
	c.replying[k.tag].Lock()
	defer c.replying[k.tag].Unlock()
	c.start(k)
	return nil
}

// start runs a call in another goroutine.
func (c *connection) start(k *call) {
	select {
	case c.idle <- k:
	default:
		c.tasks.Go(func() {
			for ; k != nil; k = c.awaitCall() {
				k.run()
			}
		})
	}
}

func (c *connection) awaitCall() *call {
	const maxIdlers = 4
	defer c.idlers.Add(-1)
	if c.idlers.Add(1) > maxIdlers {
		return nil
	}
	select {
	case k := <-c.idle:
		return k
	case <-c.ctx.Done():
		return nil
	}
}
