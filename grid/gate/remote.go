package gate

import (
	"fmt"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// remoteLink is a session with the gate of another node.
type remoteLink struct {
	queue       *Queue
	node        string
	session     sessionID
	connections [lanes]*connection
	control     *outbox
	senders     [lanes]*sender // none for the control lane
	failed      chan struct{}  // closed when cause is set

	mu        sync.Mutex // also guards the link's senders, drives and transfers
	cause     error
	lastCall  uint32
	calls     map[uint32]chan frame
	drives    map[uint32]*remoteDrive // that are open
	transfers []*transfer             // by their numbers
	free      []*transfer
	reports   uint64 // counts the answers to pings
	progress  [lanes]progress
	overdue   bool // the latest report is too old to judge a drive by
}

func newRemoteLink(q *Queue, h hello, connections [lanes]*connection) *remoteLink {
	l := &remoteLink{
		queue: q, node: h.Node, session: h.Session, connections: connections, failed: make(chan struct{}),
		calls: make(map[uint32]chan frame), drives: make(map[uint32]*remoteDrive),
	}
	l.control = &outbox{connection: connections[controlLane], broken: l.fail}
	for i := ringLane; i < lanes; i++ {
		l.senders[i] = &sender{link: l, connection: connections[i], woken: make(chan struct{}, 1)}
	}
	return l
}

func (l *remoteLink) start() {
	go func() { l.fail(l.receiveControl()) }()
	go func() { l.fail(l.watch()) }()
	for i := ringLane; i < lanes; i++ {
		go func() { l.fail(l.senders[i].run()) }()
		go func() { l.fail(l.receiveReplies(i)) }()
	}
}

// fail ends the session, and with it all its calls and requests.
func (l *remoteLink) fail(cause error) {
	cause = unreachable(cause)
	l.queue.lost(l.node, l, cause)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cause != nil {
		return
	}
	l.cause = cause
	close(l.failed)
	for _, c := range l.connections {
		c.cut()
	}
	for _, t := range l.transfers {
		t.conclude(cause)
	}
}

func (l *remoteLink) goodbye(noLeaseLeft bool) {
	h := header{kind: kindGoodbye}
	if noLeaseLeft {
		h.span = 1
	}
	l.control.post(frame{header: h})
	select {
	case <-l.failed:
	case <-time.After(l.queue.options.Timeouts.Silence):
		l.fail(errClosed)
	}
}

func (l *remoteLink) receiveControl() error {
	for {
		f, err := l.connections[controlLane].readFrame()
		switch {
		case err != nil:
		case f.kind == kindPing:
			err = l.takeReport(f)
		case f.kind == kindReply:
			err = l.takeReply(f)
		case f.kind == kindEnded && f.failure != 0:
			err = f.err()
		default:
			err = f.unexpected()
		}
		if err != nil {
			return err
		}
	}
}

func (l *remoteLink) takeReport(f frame) error {
	r, err := decode[report](f)
	if err != nil {
		return err
	}
	sent := time.Duration(f.offset)
	if sent > l.queue.options.Clock.Boot() {
		return fmt.Errorf("%w: the answer to a ping that was never sent", errMalformed)
	}
	l.queue.lease.renew(l.node, sent)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reports, l.progress, l.overdue = l.reports+1, r.Lanes, false
	for id, d := range l.drives {
		d.addTiming(r.Timings[id])
		d.borrowed = r.Borrowed[id]
	}
	return nil
}

func (l *remoteLink) takeReply(f frame) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	reply := l.calls[f.id]
	if reply == nil {
		return f.unexpected()
	}
	delete(l.calls, f.id)
	reply <- f
	return nil
}

// startCall sends a call. Calls reach the gate in the order in which they were started.
func (l *remoteLink) startCall(h header, path string) <-chan frame {
	reply := make(chan frame, 1)
	l.mu.Lock()
	l.lastCall++
	h.id = l.lastCall
	l.calls[h.id] = reply
	l.mu.Unlock()
	l.control.post(frame{h, []byte(path)})
	return reply
}

// ask makes a call and waits for the reply. The gate bounds that wait, or else the link fails.
func ask[T any](l *remoteLink, h header, path string) (none T, _ error) {
	if len(path) > maxPathBytes {
		return none, fmt.Errorf("a path has at most %d bytes", maxPathBytes)
	}
	select {
	case f := <-l.startCall(h, path):
		result, err := decode[T](f)
		if device.Away(err) {
			l.fail(err)
		}
		return result, err
	case <-l.failed:
		return none, l.cause
	}
}

func (l *remoteLink) paths() ([]string, error) { return ask[[]string](l, header{kind: kindPaths}, "") }

func (l *remoteLink) create(path string, size int64) error {
	_, err := ask[struct{}](l, header{kind: kindCreate, span: size}, path)
	return err
}

func (l *remoteLink) open(path string) (device.Device, error) {
	o, err := ask[opening](l, header{kind: kindOpen}, path)
	if err != nil {
		return nil, err
	}
	d := &remoteDrive{link: l, name: device.OnNode(l.node, path), opening: o}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drives[o.Drive] = d
	return d, nil
}
