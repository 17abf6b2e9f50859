package gate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// maxCalls bounds a session's calls that are under way, other than the closing of drives.
const maxCalls = 2 * maxDrives

// Serve answers one connection from a member of the grid, until it or ctx ends, and closes it.
// It returns why the connection was refused or its session ended, or nil after a probe or a goodbye.
func (g *Gate) Serve(ctx context.Context, conn net.Conn) error {
	c := newConnection(conn)
	defer c.cut()
	defer context.AfterFunc(ctx, c.cut)()
	impatience := time.AfterFunc(g.options.Timeouts.Connect, c.cut)
	s, h, err := g.greet(c)
	impatience.Stop()
	if err == nil && h.Borrow {
		return g.serveBorrower(c, h)
	} else if s == nil {
		return err
	}
	l := h.Lane

	// The head closes the connections when it hears why the session has ended. Were
	// they closed first, it could take a fence for a failure of the network.
	out := &outbox{connection: c, broken: s.end}
	defer context.AfterFunc(s.ctx, func() {
		time.AfterFunc(g.options.Timeouts.Silence, c.cut)
		if l == controlLane {
			out.post(failureFrame(header{kind: kindEnded}, s.err()))
		}
	})()
	switch {
	case err != nil:
	case l == controlLane:
		err = (&controlServer{session: s, out: out}).serve(c)
	default:
		err = (&laneServer{session: s, lane: l, connection: c, out: out}).serve()
	}
	if s.err() != nil {
		_, _ = io.Copy(io.Discard, c.reader) // until the connection is closed
	}
	s.end(err)
	if errors.Is(s.err(), errClosed) {
		return nil
	}
	return s.err()
}

// greet answers a connection's hello, unless it is a borrower's. It returns the session, if the connection has become part of one.
func (g *Gate) greet(c *connection) (s *session, h hello, err error) {
	f, err := c.readFrame()
	if err != nil {
		return nil, h, err
	}
	if f.kind != kindHello {
		return nil, h, f.unexpected()
	}
	if f.id != Version {
		err = fmt.Errorf("%w: the head has version %d, and node %s has %d", ErrVersion, f.id, g.options.Node, Version)
	} else {
		h, err = decode[hello](f)
	}
	if err == nil && h.Borrow {
		return nil, h, nil
	}
	w := welcome{Info: g.Info()}
	if err == nil && !h.Probe && h.Lane == controlLane {
		_, w, err = g.attach(h)
	}
	if err == nil && !h.Probe {
		s, err = g.join(h, c)
	}
	return s, h, errors.Join(err, c.send(answer(header{kind: kindHello, id: Version}, w, err)))
}

// controlServer is the gate's end of a control connection. It never waits for a drive, so pings are always answered.
type controlServer struct {
	session *session
	out     *outbox
	pinged  atomic.Bool
	calls   atomic.Int32
}

func (cs *controlServer) serve(c *connection) error {
	s := cs.session
	go cs.endWhenIdle()
	for {
		f, err := c.readFrame()
		if err != nil {
			return err
		}
		switch f.kind {
		case kindPing:
			if err := s.ping(); err != nil {
				return err
			}
			cs.pinged.Store(true)
			cs.out.post(answer(header{kind: kindPing, offset: f.offset}, s.report(), nil))
		case kindGoodbye:
			s.goodbye(f.span == 1)
			return errClosed
		case kindAbandon:
			if d, err := s.drive(f.drive); err == nil {
				d.device.Abandon()
			}
		case kindClose:
			cs.close(f)
		case kindOpen, kindCreate, kindPaths, kindAllocated, kindDropPartitions, kindRecall:
			cs.start(f)
		default:
			return f.unexpected()
		}
	}
}

func (cs *controlServer) endWhenIdle() {
	timeouts := cs.session.gate.options.Timeouts
	ticker := time.NewTicker(timeouts.Ping)
	defer ticker.Stop()
	for idle := 0; idle < timeouts.ticks(timeouts.Idle); {
		select {
		case <-cs.session.ctx.Done():
			return
		case <-ticker.C:
		}
		if idle++; cs.pinged.Swap(false) {
			idle = 0
		}
	}
	cs.session.end(fmt.Errorf("the head has sent no ping for %v", timeouts.Idle))
}

// close takes effect before the next frame is read, so that an open which follows it finds the drive closing.
func (cs *controlServer) close(f frame) {
	reply := frame{header: header{kind: kindReply, id: f.id}}
	d := cs.session.closeDrive(f.drive)
	if d == nil {
		cs.out.post(reply)
		return
	}
	go func() {
		select {
		case <-d.released:
			cs.out.post(reply)
		case <-cs.session.ctx.Done():
		}
	}()
}

// maxPathBytes is PATH_MAX.
const maxPathBytes = 4096

func (cs *controlServer) start(f frame) {
	reply := header{kind: kindReply, id: f.id}
	if cs.calls.Load() >= maxCalls || len(f.payload) > maxPathBytes {
		cs.out.post(failureFrame(reply, fmt.Errorf("a node takes %d calls at once, with paths of up to %d bytes", maxCalls, maxPathBytes)))
		return
	}
	cs.calls.Add(1)
	go func() {
		defer cs.calls.Add(-1)
		cs.out.post(cs.call(f, reply))
	}()
}

func (cs *controlServer) call(f frame, reply header) frame {
	s := cs.session
	switch f.kind {
	case kindOpen:
		id, d, err := s.open(string(f.payload))
		if err != nil {
			return failureFrame(reply, err)
		}
		return answer(reply, opening{Drive: id, Size: d.device.Size(), SectorSize: d.device.SectorSize(), WindowBytes: s.gate.windowBytes()}, nil)
	case kindCreate:
		return answer(reply, struct{}{}, s.create(string(f.payload), f.span))
	case kindPaths:
		paths, err := s.paths()
		return answer(reply, paths, err)
	case kindAllocated:
		extents, err := s.allocated(f.drive)
		return answer(reply, extents, err)
	case kindRecall:
		s.borrowed.recall(LoanID(f.offset), LoanID(f.span))
		return answer(reply, struct{}{}, nil)
	default:
		return answer(reply, struct{}{}, s.dropPartitions(f.drive))
	}
}
