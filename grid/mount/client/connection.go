package client

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// A client renews its lease this often in a period, and gives a head up after so many turns of silence.
const (
	renewalsPerPeriod = 5
	silentRenewals    = 3
)

// errBroken is the outcome of a call that has no reply, and may or may not have been carried out.
var errBroken = errors.New("the connection has broken")

// connection is one connection to a head, from its welcome on.
type connection struct {
	client *Client
	wire   *protocol.Conn
	ctx    context.Context
	fail   context.CancelCauseFunc
	// attempts counts the calls that are using it, up to their having noted their reply.
	attempts sync.WaitGroup
	notices  chan *protocol.Notices

	mu      sync.Mutex
	waiting [protocol.EndOfTags]*exchange
	deaf    bool // no more replies are read
}

// exchange is one request on one connection.
type exchange struct {
	dst   []byte
	reply protocol.Reply
	read  int // bytes of dst
	done  chan error
}

// listen reads frames until the connection ends, and then fails the calls that are waiting.
func (conn *connection) listen() {
	var err error
	for err == nil {
		err = conn.receive()
	}
	conn.fail(err)
	conn.mu.Lock()
	defer conn.mu.Unlock()
	conn.deaf = true
	for _, x := range conn.waiting {
		if x != nil {
			x.done <- errBroken
		}
	}
}

func (conn *connection) receive() error {
	header, err := conn.wire.Next()
	if err != nil {
		return err
	}
	switch header.Kind {
	case protocol.KindReply:
		return conn.receiveReply(header)
	case protocol.KindRenew:
		var renewal protocol.Renew
		if err = conn.wire.Receive(header, protocol.MaxBodyBytes, &renewal); err == nil {
			conn.client.extendLease(renewal)
		}
		return err
	case protocol.KindNotices:
		notices := new(protocol.Notices)
		if err := conn.wire.Receive(header, protocol.MaxBodyBytes, notices); err != nil {
			return err
		}
		conn.client.distrust(notices.All)
		select {
		case conn.notices <- notices:
			return nil
		default: // it must wait for the acknowledgement of the last
		}
	case protocol.KindAlive:
		if header.BodyBytes == 0 {
			return nil
		}
	}
	return protocol.ErrMalformed
}

func (conn *connection) receiveReply(header protocol.Header) error {
	conn.mu.Lock()
	x := conn.waiting[header.Tag]
	conn.mu.Unlock()
	if x == nil || header.BulkBytes > len(x.dst) {
		return protocol.ErrMalformed
	}
	err := conn.wire.Receive(header, protocol.MaxBodyBytes, &x.reply)
	if x.read = header.BulkBytes; err == nil && x.read > 0 {
		err = conn.wire.Read(x.dst[:x.read])
	}
	if err != nil {
		return err
	}
	conn.mu.Lock()
	conn.waiting[header.Tag] = nil
	conn.mu.Unlock()
	x.done <- nil
	return nil
}

// exchange sends a request, after the frames given, and waits for its reply. It fails only with errBroken.
func (conn *connection) exchange(tag protocol.Tag, k *call, before ...protocol.Frame) (*exchange, error) {
	x := &exchange{dst: k.dst, done: make(chan error, 1)}
	conn.mu.Lock()
	deaf := conn.deaf
	conn.waiting[tag] = x
	conn.mu.Unlock()
	if deaf {
		return nil, errBroken
	}
	// If this fails it closes the connection, and listen answers.
	_ = conn.wire.Send(append(before, protocol.Frame{Kind: protocol.KindRequest, Tag: tag, Message: &k.Request, Bulk: k.data})...)
	if k.cancel == nil && k.wait == nil {
		return x, <-x.done
	}
	return x, conn.awaitOrCancel(tag, k, x)
}

// awaitOrCancel asks the head to give up a call whose caller has, and waits for its reply all the same.
func (conn *connection) awaitOrCancel(tag protocol.Tag, k *call, x *exchange) error {
	const slow = 100 * time.Millisecond // before this, a caller's signals aren't worth a goroutine
	var gaveUp chan error
	var patience <-chan time.Time
	if k.wait != nil {
		timer := time.NewTimer(slow)
		defer timer.Stop()
		patience = timer.C
	}
	for cancel := k.cancel; ; {
		select {
		case err := <-x.done:
			return err
		case <-patience:
			answered := make(chan struct{})
			defer close(answered)
			gaveUp = make(chan error, 1)
			go func(gaveUp chan<- error) { gaveUp <- k.wait(answered) }(gaveUp)
			continue
		case k.gaveUp = <-gaveUp:
		case <-cancel:
			cancel = nil
		}
		_ = conn.wire.Send(protocol.Frame{Kind: protocol.KindCancel, Tag: tag}) // as in exchange
	}
}

// renew keeps the cache lease.
func (conn *connection) renew(period time.Duration) {
	for conn.ctx.Err() == nil {
		_ = conn.wire.Send(protocol.Frame{Kind: protocol.KindRenew, Message: &protocol.Renew{Asked: conn.client.now()}}) // as in exchange
		pause.For(conn.ctx, period/renewalsPerPeriod)
	}
}

// watch ends the connection to a head that has fallen silent.
func (conn *connection) watch(period time.Duration) {
	const looksPerRenewal = 2
	var heard uint64
	silent := 0
	pause.Every(conn.ctx, period/renewalsPerPeriod/looksPerRenewal, func(context.Context) {
		if received := conn.wire.Progress().Received; received != heard {
			heard, silent = received, 0
		} else if silent++; silent >= silentRenewals*looksPerRenewal {
			conn.fail(errors.New("the head has fallen silent"))
		}
	})
}

// obey has the kernel drop what the head says. It may wait for calls that only the next connection answers.
func (conn *connection) obey() {
	for {
		select {
		case <-conn.ctx.Done():
			return
		case notices := <-conn.notices:
			c := conn.client
			if notices.All && !c.dropAll(conn.ctx) {
				return
			}
			c.notifier.Await(c.notifier.Post(notices.List...))
			_ = conn.wire.Send(protocol.Frame{Kind: protocol.KindDropped, Message: &protocol.Dropped{Batch: notices.Batch}}) // as in exchange
		}
	}
}
