package gate

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/disk/device"
)

const (
	// maxBorrowers bounds the connections that a gate has from all borrowers.
	maxBorrowers = 1024
	// maxBorrowedBytes bounds one request of a borrower, and is more than any shard has.
	maxBorrowedBytes = 8 << 20
	// borrowerBufferBytes is each of the two buffers of a borrower's connection. The data of requests bypasses them.
	borrowerBufferBytes = 1 << 10
	// borrowerStep is how much of a request's data must move in Timeouts.stall.
	borrowerStep = 16 << 10
	loanIDBytes  = 8
)

// stall is how long either end of a borrower's connection waits for a sign of life from the other.
func (t Timeouts) stall() time.Duration { return 2 * t.Silence }

// narrow gives up a connection's large buffers, which must be empty.
func (c *connection) narrow() {
	c.reader, c.writer = bufio.NewReaderSize(c, borrowerBufferBytes), bufio.NewWriterSize(c, borrowerBufferBytes)
}

// stepwise reads or writes p, and fails if a step of it takes longer than patience.
func stepwise(p []byte, patience time.Duration, limit func(time.Time) error, move func([]byte) (int, error)) error {
	for ; len(p) > 0; p = p[min(len(p), borrowerStep):] {
		if err := limit(time.Now().Add(patience)); err != nil {
			return err
		}
		if _, err := move(p[:min(len(p), borrowerStep)]); err != nil {
			return err
		}
	}
	return nil
}

func (c *connection) readStepwise(p []byte, patience time.Duration) error {
	return stepwise(p, patience, c.conn.SetReadDeadline, func(step []byte) (int, error) { return io.ReadFull(c.reader, step) })
}

// sendStepwise sends a frame whose payload has two parts.
func (c *connection) sendStepwise(h header, lead, data []byte, patience time.Duration) error {
	h.length = uint32(len(lead) + len(data))
	if err := stepwise(append(h.append(nil), lead...), patience, c.conn.SetWriteDeadline, c.Write); err != nil {
		return err
	}
	return stepwise(data, patience, c.conn.SetWriteDeadline, c.Write)
}

// lender returns the session that a borrower names.
func (g *Gate) lender(id sessionID) (*session, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if s := g.sessions[id]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("%w: the session of the head that has lent its drives has ended", device.ErrUnreachable)
}

// serveBorrower answers a borrower's hello, and then its requests, one at a time.
func (g *Gate) serveBorrower(c *connection, h hello) error {
	defer g.borrowers.Add(-1)
	s, err := g.lender(h.Session)
	if g.borrowers.Add(1) > maxBorrowers {
		err = fmt.Errorf("%w: a gate takes %d connections from borrowers", device.ErrUnreachable, maxBorrowers)
	}
	if failed := c.send(answer(header{kind: kindHello, id: Version}, welcome{Info: g.Info()}, err)); err != nil || failed != nil {
		return errors.Join(err, failed)
	}
	c.narrow()
	defer context.AfterFunc(s.ctx, c.cut)()
	for err == nil {
		var h header
		if err = c.conn.SetReadDeadline(time.Now().Add(2 * g.options.Timeouts.Idle)); err == nil {
			h, err = c.readHeader()
		}
		if err == nil {
			err = s.serveBorrowed(c, h)
		}
	}
	return err
}

func (s *session) serveBorrowed(c *connection, h header) error {
	carried := int64(h.length) - loanIDBytes
	if h.kind != kindBorrowed || h.span <= 0 || h.span > maxBorrowedBytes ||
		(h.op != device.Read || carried != 0) && (h.op != device.Write || carried != h.span) {
		return h.unexpected()
	}
	patience := s.gate.options.Timeouts.stall()
	working, done := context.WithCancel(s.ctx)
	var pinging sync.WaitGroup
	pinging.Go(func() { s.pingBorrower(working, done, c) })
	defer pinging.Wait()
	defer done()

	held, err := s.gate.lent.Get(working, int(h.span))
	if err != nil {
		return err
	}
	defer held.Release()
	var loan [loanIDBytes]byte
	if err := errors.Join(c.readStepwise(loan[:], patience), c.readStepwise(held.Bytes()[:carried], patience)); err != nil {
		return err
	}
	outcome := s.runBorrowed(LoanID(binary.BigEndian.Uint64(loan[:])), h.drive, device.Request{Op: h.op, Offset: h.offset, Data: held.Bytes()})
	done()
	pinging.Wait()
	reply := frame{header{kind: kindReply}, held.Bytes()[carried:]}
	if outcome != nil {
		device.Quarantine(outcome, held)
		reply = failureFrame(reply.header, outcome)
	}
	return c.sendStepwise(reply.header, nil, reply.payload, patience)
}

// pingBorrower shows a borrower that its request is being worked on. It calls gone if the borrower has left.
func (s *session) pingBorrower(working context.Context, gone func(), c *connection) {
	defer gone()
	timeouts := s.gate.options.Timeouts
	for pause.For(working, timeouts.Ping); working.Err() == nil; pause.For(working, timeouts.Ping) {
		if c.sendStepwise(header{kind: kindPing}, nil, nil, timeouts.stall()) != nil {
			c.cut()
			return
		}
	}
}

// runBorrowed carries out one request of a loan. A refusal is an ErrUnreachable, as it says nothing against the drive.
func (s *session) runBorrowed(loan LoanID, number uint32, r device.Request) error {
	if err := s.borrowed.enter(loan); err != nil {
		return unreachable(err)
	}
	defer s.borrowed.leave(loan)
	d, err := s.drive(number)
	if err != nil {
		return unreachable(err)
	}
	d.borrowed.Add(1)
	defer d.borrowed.Add(-1)
	r.Device = d.device
	requests := []device.Request{r}
	s.run(d, requests)
	d.lent.Count(&requests[0])
	return requests[0].Err
}
