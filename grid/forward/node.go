package forward

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"
)

var (
	errNoHead      = errors.New("the grid has no head now")
	errUnreachable = errors.New("this node can't reach the grid's head")
	errInDoubt     = errors.New("this node lost contact with the grid's head, which may or may not have carried out the request")
)

// Node takes a node's requests, and has them served wherever its Route says.
type Node struct {
	name     string
	route    Route
	dial     Dial
	settings Settings
	contact  watched[contact]
	pieces   sync.Pool // of *piece
}

// contact is how a node stands with a head. It has neither a session nor a failure during the first attempt.
type contact struct {
	target  Target
	session *session
	failure error
}

// NewNode returns the side of the named node that passes requests on. It does so only while Run runs.
func NewNode(name string, route Route, dial Dial, settings Settings) *Node {
	n := &Node{name: name, route: route, dial: dial, settings: settings.withDefaults()}
	n.pieces.New = func() any { return new(piece) }
	return n
}

// isRemote reports whether the head is another node.
func (n *Node) isRemote(t Target) bool {
	return t.Node != "" && t.Node != n.name && t.S3 == nil && t.Admin == nil
}

func (t Target) sameHead(other Target) bool { return t.Node == other.Node && t.Term == other.Term }

// Run keeps in touch with the head until the context ends, which ends the requests that wait on it.
func (n *Node) Run(ctx context.Context) {
	for ctx.Err() == nil {
		target, changed := n.route.Current()
		following, stop := context.WithCancel(ctx)
		var group sync.WaitGroup
		if n.isRemote(target) {
			group.Go(func() { n.keepContact(following, target) })
		}
		for next := target; ctx.Err() == nil && next.sameHead(target) && n.isRemote(next) == n.isRemote(target); {
			select {
			case <-changed:
				next, changed = n.route.Current()
			case <-ctx.Done():
			}
		}
		stop()
		group.Wait()
	}
}

// keepContact runs one session after another.
func (n *Node) keepContact(ctx context.Context, target Target) {
	defer n.contact.store(contact{})
	for {
		err := n.runSession(ctx, target)
		if ctx.Err() != nil {
			return
		}
		before, _ := n.contact.load()
		n.contact.store(contact{target: target, failure: err})
		if before.failure == nil {
			n.settings.Log.Warn("can't pass requests to the head", "head", target.Node, "error", err)
		}
		select {
		case <-time.After(n.settings.pingInterval() / 5):
		case <-ctx.Done():
			return
		}
	}
}

// deliver has a request answered, here or by the head. If it returns an error, nothing has gone to the client.
func (n *Node) deliver(x *exchange, hold time.Duration) error {
	x.hold, x.deadline = hold, time.Now().Add(hold)
	for failures := 0; ; {
		target, rerouted := n.route.Current()
		if local := x.handlerOf(target); local != nil {
			x.serveLocally(local)
			return nil
		}
		c, contacted := n.contact.load()
		cause, pause := errUnreachable, hold
		switch current := c.target.sameHead(target); {
		case !n.isRemote(target):
			cause = errNoHead
		case current && c.session != nil:
			again, err := x.attempt(c.session)
			if !again {
				return err
			}
			n.settings.Log.Debug("the head didn't take a request", "head", target.Node, "error", err)
			pause, failures = min(time.Millisecond<<min(failures, 10), n.settings.pingInterval()/5), failures+1
		case current && c.failure != nil && x.probe:
			return cause
		}
		if x.probe && (failures > 1 || !n.isRemote(target)) || !x.await(pause, rerouted, contacted) {
			return cause
		}
	}
}

// await waits for a change or a pause's end, and reports whether the request may be held any longer.
func (x *exchange) await(pause time.Duration, rerouted, contacted <-chan struct{}) bool {
	select {
	case <-rerouted:
	case <-contacted:
	case <-time.After(min(pause, time.Until(x.deadline))):
	case <-x.r.Context().Done():
		return false
	}
	return time.Now().Before(x.deadline)
}

func (x *exchange) handlerOf(target Target) http.Handler {
	if x.purpose == forAdmin {
		return target.Admin
	}
	return target.S3
}
