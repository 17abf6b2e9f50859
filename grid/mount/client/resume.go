package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// keepConnected connects, and connects again, until the client ends.
func (c *Client) keepConnected() {
	for failures := 0; c.ctx.Err() == nil; failures++ {
		served, err := c.connect()
		if errors.Is(err, ErrRefused) {
			c.log.Error("the mount can't go on", "cause", err)
			c.end(err)
		}
		c.mu.Lock()
		if c.ctx.Err() == nil && (served || c.outage.Error() != err.Error() && time.Since(c.lastComplaint) > 2*c.period) {
			c.lastComplaint = time.Now()
			c.log.Warn("the mount has no connection to the head, so its programs wait", "cause", err)
		}
		if c.outage = err; served {
			c.since, failures = time.Now(), 0
		}
		period := c.period
		c.mu.Unlock()
		pause.For(c.ctx, time.Duration(min(failures, 5))*period/200)
	}
}

// connect returns when one connection has ended, and reports whether calls were made on it.
func (c *Client) connect() (served bool, _ error) {
	conn, welcome, err := c.greet()
	if err != nil {
		return false, err
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer conn.fail(nil)
	c.adopt(welcome)
	tasks.Go(conn.listen)
	tasks.Go(func() { conn.renew(welcome.Period) })
	tasks.Go(func() { conn.watch(welcome.Period) })
	go conn.obey()
	if err := c.resume(conn, welcome); errors.Is(err, errBroken) {
		<-conn.ctx.Done()
		return false, context.Cause(conn.ctx)
	} else if err != nil {
		return false, err
	}

	c.mu.Lock()
	c.log.Info("the mount is connected", "after", time.Since(c.since).Round(time.Millisecond))
	c.conn, c.outage, c.since = conn, nil, time.Now()
	c.releaseLater()
	c.broadcast()
	c.mu.Unlock()
	<-conn.ctx.Done()
	c.mu.Lock()
	c.conn, c.outage = nil, context.Cause(conn.ctx)
	c.mu.Unlock()
	conn.attempts.Wait()
	return true, context.Cause(conn.ctx)
}

func (c *Client) greet() (*connection, *protocol.Welcome, error) {
	c.mu.Lock()
	hello := protocol.Hello{Oldest: protocol.OldestVersion, Newest: protocol.NewestVersion, Session: c.session, Name: c.name, Scope: c.scope}
	patience := max(c.period, time.Second)
	c.mu.Unlock()
	dialing, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	raw, err := c.config.Dial(dialing)
	if err != nil {
		return nil, nil, err
	}
	conn := &connection{client: c, wire: protocol.NewConn(raw), notices: make(chan *protocol.Notices, 1)}
	conn.ctx, conn.fail = context.WithCancelCause(c.ctx)
	context.AfterFunc(conn.ctx, conn.wire.Close)
	defer time.AfterFunc(patience, func() { conn.fail(errors.New("the head has sent no welcome")) }).Stop()
	welcome, err := exchangeGreetings(conn.wire, &hello)
	if err != nil {
		conn.fail(err)
		return nil, nil, context.Cause(conn.ctx)
	}
	return conn, welcome, nil
}

func exchangeGreetings(wire *protocol.Conn, hello *protocol.Hello) (*protocol.Welcome, error) {
	if err := wire.Send(protocol.Frame{Kind: protocol.KindHello, Message: hello}); err != nil {
		return nil, err
	}
	header, err := wire.Next()
	if err != nil {
		return nil, err
	}
	welcome := new(protocol.Welcome)
	switch err := wire.Receive(header, protocol.MaxBodyBytes, welcome); {
	case err != nil:
		return nil, err
	case welcome.Refusal != "" && welcome.Final:
		return nil, fmt.Errorf("%w: %s", ErrRefused, protocol.Printable(welcome.Refusal))
	case welcome.Refusal != "":
		return nil, errors.New(protocol.Printable(welcome.Refusal))
	case header.Kind != protocol.KindWelcome || welcome.Version < hello.Oldest || welcome.Version > hello.Newest:
		return nil, protocol.ErrMalformed
	}
	return welcome, nil
}

// adopt starts from what a new connection's head knows, which is no inode, and perhaps not the session.
func (c *Client) adopt(welcome *protocol.Welcome) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session != 0 && c.session != welcome.Session {
		c.loseSession("it was out of reach for longer than its grace")
	}
	if c.greeted && c.root != welcome.Root {
		c.end(fmt.Errorf("%w: its bucket has been deleted", ErrRefused))
	}
	c.greeted, c.session, c.root, c.period = true, welcome.Session, welcome.Root, welcome.Period
	c.notices++
	c.resets++
	c.release = protocol.Release{}
	for _, known := range c.inodes {
		known.headLookups = 0
	}
}

// loseSession needs c.mu. No call is under way on a connection.
func (c *Client) loseSession(cause string) {
	lost := 0
	if !c.config.Defects.QuietEvicted {
		lost = c.loseHandles()
	}
	c.log.Error("the mount has lost its session, so the files that it had written or locked fail with EIO",
		"cause", cause, "files", lost, "changes_in_doubt", len(c.changes.answered))
	c.changes.lost = c.changes.lost || !c.changes.settled()
	c.changes.restart()
	c.evictions++
	c.session = 0
	c.broadcast()
}

// resume brings the head up to date. It fails with errBroken, or if the session must be given up.
func (c *Client) resume(conn *connection, welcome *protocol.Welcome) error {
	r := resumption{Client: c, conn: conn, reopened: map[*file]bool{}, borrowed: map[files.Inode]uint64{}}
	err := r.run(welcome)
	if err == nil || errors.Is(err, errBroken) {
		return err
	}
	// To go on with the rest could do harm, as by renaming a file whose bytes are lost over a good one.
	// The next connection asks for a new session, which makes the head end this one.
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loseSession(err.Error())
	return err
}

// resumption is a new connection's first calls, made one after the other.
type resumption struct {
	*Client
	conn     *connection
	reopened map[*file]bool
	// borrowed counts the lookups of inodes that the replay needs, and that the kernel may have forgotten.
	borrowed map[files.Inode]uint64
	current  *change
}

func (r *resumption) run(welcome *protocol.Welcome) error {
	if welcome.Replay && !r.config.Defects.NoReplay {
		if err := r.replay(welcome.Receipts); err != nil {
			return err
		}
	}
	r.mu.Lock()
	for id, lookups := range r.borrowed {
		r.forgetAtHead(id, lookups)
	}
	borrowed := r.takeRelease()
	open := slices.Collect(maps.Values(r.handles.open))
	r.mu.Unlock()
	if len(borrowed) > 0 && r.conn.wire.Send(borrowed...) != nil {
		return errBroken
	}

	locked := map[files.Inode]bool{}
	for _, f := range open {
		if err := r.restore(f, locked); err != nil {
			return err
		}
	}
	for id := range locked {
		_, err := r.ask(r.conn, protocol.ResumeTag, &call{Request: protocol.Request{
			Args: &protocol.Relock{Locks: r.locks.Held(uint64(id))}, Inodes: []files.Inode{id},
		}}, r.Client)
		if err != nil {
			return fmt.Errorf("its locks could not be reclaimed: %w", err)
		}
	}
	r.mu.Lock()
	keep := r.handles.numbers()
	r.mu.Unlock()
	_, err := r.ask(r.conn, protocol.ResumeTag, &call{Request: protocol.Request{Args: &protocol.Resumed{Keep: keep}}}, r.Client)
	if err != nil { // the head is at fault, and the session may yet be saved
		r.conn.fail(err)
		return errBroken
	}
	return nil
}

// restore opens a file again, and notes its inode if a lock on it has been asked for.
func (r *resumption) restore(f *file, locked map[files.Inode]bool) error {
	r.mu.Lock()
	lost, locks := f.lost != nil, f.locks
	r.mu.Unlock()
	if lost {
		return nil
	}
	err := r.reopen(f, r.Client)
	if err == nil || errors.Is(err, errBroken) {
		if locks {
			locked[f.inode] = true
		}
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if f.closing && errors.Is(err, fault.Stale) { // it had no name, and only the reply to its close is lost
		return nil
	}
	r.log.Error("an open file could not be opened again", "inode", f.inode, "error", err)
	r.loseHandle(f, err)
	return nil
}

func (r *resumption) reopen(f *file, inodes reclaimer) error {
	r.mu.Lock()
	args := &protocol.Open{Read: f.read, Write: f.write, Reopen: true, Wrote: f.wrote}
	r.mu.Unlock()
	k := &call{Request: protocol.Request{Args: args, Inodes: []files.Inode{f.inode}, Handle: f.number, By: f.opener}}
	_, err := r.ask(r.conn, protocol.ResumeTag, k, inodes)
	if f.created && args.Read && err != nil && !errors.Is(err, errBroken) { // whoever creates a file needs no right to read it
		args.Read = false
		_, err = r.ask(r.conn, protocol.ResumeTag, k, inodes)
	}
	return err
}

// replay makes the logged changes again, except those that the head has a receipt for.
func (r *resumption) replay(receipts []files.Receipt) error {
	made, covered := map[uint64]bool{}, map[files.Inode]uint64{}
	for _, receipt := range receipts {
		if made[receipt.Call] = true; receipt.Covers {
			covered[receipt.Inode] = max(covered[receipt.Inode], receipt.Call)
		}
	}
	r.mu.Lock()
	log, unsaved := slices.Clone(r.changes.answered), len(r.changes.unsaved)
	r.mu.Unlock()
	if unsaved > 0 {
		return errors.New("the last head could not save a file, and its changes have been lost with it")
	}
	for _, r.current = range log {
		if k := r.current; k.Changes() && made[k.number] || k.inode != 0 && covered[k.inode] >= k.number {
			continue
		}
		if err := r.replayOne(r.current); err != nil {
			return fmt.Errorf("a change could not be made again (%T, call %d): %w", r.current.Args, r.current.number, err)
		}
	}
	return nil
}

func (r *resumption) replayOne(k *change) error {
	_, creates := k.Args.(*protocol.Create)
	_, opens := k.Args.(*protocol.Open)
	if k.file != nil && !creates && !opens && !r.reopened[k.file] {
		switch err := r.reopen(k.file, r); {
		case err == nil:
		case k.Changes() || errors.Is(err, errBroken):
			return err
		default: // all that it would publish is in the store, where the file has since been moved or removed
			return nil
		}
	}
	reply, err := r.ask(r.conn, protocol.ResumeTag, &call{Request: k.Request, data: k.data}, r)
	if err != nil {
		return err
	}
	if _, updates := k.Args.(*protocol.Update); reply.Attr.Set && !updates {
		r.reclaimed(reply.Attr.Value.Inode)
	}
	r.reopened[k.file] = true
	return nil
}

func (r *resumption) nameOf(id files.Inode) files.Name {
	if k := r.current; k.at.Name != "" && (id == k.inode || k.inode == 0 && id == k.Inodes[0]) {
		return k.at
	}
	return r.Client.nameOf(id)
}

func (r *resumption) reclaimed(id files.Inode) { r.borrowed[id]++ }
