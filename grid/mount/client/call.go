package client

import (
	"errors"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// releaseDelay is how long a release waits for a call to travel with.
const releaseDelay = 5 * time.Millisecond

// call is one request of the kernel's, over as many connections as it takes.
type call struct {
	protocol.Request
	file      *file    // through which it is made, or which it opens
	data, dst []byte   // the bulk bytes of the request and of the reply
	pieces    [][]byte // the bytes of a write that has been uploaded, each of which the log takes as a write
	tags      chan protocol.Tag

	// cancel ends a wait for a lock, and wait one for a cloud pool. gaveUp is then wait's error.
	cancel <-chan struct{}
	wait   files.Wait
	gaveUp error

	// then notes a success, with the client's lock held and before the connection can be replaced.
	then func(*protocol.Reply)
	// afterLog is like then, for a change that has been logged.
	afterLog func()
	// inOrder says that all that it must come after has been sent.
	inOrder bool

	// guarded says that it fails if the session that it began in is evicted.
	guarded   bool
	evictions uint64
	// asked is how the caches stood when the request was last sent.
	asked cacheState
	conn  *connection // on which it was last sent
	read  int         // bytes of dst
}

func errEvicted() error {
	return fault.New(fault.Unavailable, "this mount has lost its session, and with it the locks and the unsaved changes of its open files")
}

// do makes a call, and returns its reply or its error.
func (c *Client) do(k *call) (*protocol.Reply, error) {
	if c.endGatherings(k); k.tags == nil {
		k.tags = c.callTags
	}
	var tag protocol.Tag
	select {
	case tag = <-k.tags:
	default:
		if k.tags == c.waitTags {
			return nil, filelock.ErrTooMany
		}
		tag = <-k.tags
	}
	defer func() { k.tags <- tag }()
	for {
		conn, before, err := c.enter(k)
		if err != nil {
			return nil, err
		}
		reply, err := c.attempt(conn, tag, k, before)
		conn.attempts.Done()
		if errors.Is(err, filelock.ErrInterrupted) && k.gaveUp != nil {
			return nil, k.gaveUp
		} else if !errors.Is(err, errBroken) {
			return reply, err
		}
	}
}

// enter waits for a connection, and counts an attempt on it. It returns the frames that may as well go along.
func (c *Client) enter(k *call) (*connection, []protocol.Frame, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		switch {
		case c.ctx.Err() != nil:
			return nil, nil, c.failure()
		case k.guarded && k.evictions != c.evictions && !c.config.Defects.QuietEvicted:
			return nil, nil, errEvicted()
		case k.file != nil && k.file.lost != nil:
			return nil, nil, k.file.lost
		case c.conn != nil && c.conn.ctx.Err() == nil:
			c.conn.attempts.Add(1)
			k.asked, k.conn = c.cacheState, c.conn
			return c.conn, c.takeRelease(), nil
		}
		if !c.sleep(k.cancel) && c.ctx.Err() == nil {
			return nil, nil, filelock.ErrInterrupted
		}
	}
}

func (c *Client) attempt(conn *connection, tag protocol.Tag, k *call, before []protocol.Frame) (*protocol.Reply, error) {
	reply, err := c.ask(conn, tag, k, c, before...)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if k.then != nil {
		k.then(reply)
	}
	return reply, nil
}

// reclaimer is who answers for the inodes that a call names: the kernel's table, or a replay.
type reclaimer interface {
	nameOf(files.Inode) files.Name
	reclaimed(files.Inode)
}

// ask sends a request on one connection, and reclaims the inodes that the head doesn't know.
func (c *Client) ask(conn *connection, tag protocol.Tag, k *call, inodes reclaimer, before ...protocol.Frame) (*protocol.Reply, error) {
	const maxReclaims = 8 // it names two inodes at most, but the kernel may forget a directory above one meanwhile
	for range maxReclaims {
		x, err := conn.exchange(tag, k, before...)
		if err != nil {
			return nil, err
		}
		unknown := x.reply.Unknown
		if k.read, before = x.read, nil; !unknown.Set {
			return &x.reply, x.reply.Err
		}
		args := &protocol.Reclaim{Inode: unknown.Value, At: inodes.nameOf(unknown.Value)}
		if again, reclaims := k.Args.(*protocol.Reclaim); reclaims && again.Inode == args.Inode {
			break
		}
		if _, err := c.ask(conn, tag, &call{Request: protocol.Request{Args: args}}, inodes); err != nil {
			return nil, err
		}
		inodes.reclaimed(unknown.Value)
	}
	return nil, fault.New(fault.Stale, "the file has been removed or replaced")
}

// releaseLater needs c.mu.
func (c *Client) releaseLater() {
	if c.sending == nil {
		c.sending = time.AfterFunc(releaseDelay, c.sendRelease)
	}
}

// takeRelease returns the frames of all that waits to be released. The caller holds c.mu.
func (c *Client) takeRelease() (frames []protocol.Frame) {
	for r := &c.release; len(r.Handles)+len(r.Lookups)+len(r.Loans) > 0; {
		handles, lookups := min(len(r.Handles), protocol.MaxReleases), min(len(r.Lookups), protocol.MaxReleases)
		loans := min(len(r.Loans), protocol.MaxReturned)
		release := &protocol.Release{Handles: r.Handles[:handles], Lookups: r.Lookups[:lookups], Loans: r.Loans[:loans]}
		frames = append(frames, protocol.Frame{Kind: protocol.KindRelease, Message: release})
		r.Handles, r.Lookups, r.Loans = r.Handles[handles:], r.Lookups[lookups:], r.Loans[loans:]
	}
	return frames
}

func (c *Client) sendRelease() {
	c.mu.Lock()
	conn := c.conn
	var frames []protocol.Frame
	if c.sending = nil; conn != nil {
		frames = c.takeRelease()
	}
	c.mu.Unlock()
	if len(frames) > 0 {
		_ = conn.wire.Send(frames...) // the next connection starts without these
	}
}
