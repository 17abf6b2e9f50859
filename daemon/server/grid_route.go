package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/grid/forward"
	"github.com/basaltstore/basalt/grid/link"
)

// forwardService carries clients' requests to the head.
const forwardService link.Service = "forward"

// route says where a node's requests are served: by its own service, or by the head that etcd names.
type route struct {
	member    *member
	targets   forward.Switch
	forwarder *forward.Node
	settings  forward.Settings

	mu    sync.Mutex
	local forward.Target // zero unless this node serves as the head
	ended uint64         // its last term that is over
}

func newRoute(m *member) *route {
	hold := time.Duration(m.daemon.Config.Grid.Hold)
	r := &route{member: m, settings: forward.Settings{Hold: hold, Log: m.daemon.log.Logger, Direct: m.node.NewDirect()}}
	m.daemon.metrics.WatchDirect(r.settings.Direct.Counts, m.node.Loans)
	r.forwarder = forward.NewNode(m.node.Name(), &r.targets, r.dial, r.settings)
	return r
}

// dial connects to a head. Pings show that the head lives, but not that each connection to it does.
func (r *route) dial(ctx context.Context, node string) (net.Conn, error) {
	c, err := r.member.node.Dialer().Dial(ctx, node, forwardService)
	if err != nil {
		return nil, err
	}
	c.FailWhenCut(r.settings.Hold / 3)
	return c, nil
}

// follow keeps the route up to date until ctx ends.
func (r *route) follow(ctx context.Context) {
	var forwarding sync.WaitGroup
	defer forwarding.Wait()
	forwarding.Go(func() { r.forwarder.Run(ctx) })
	for ctx.Err() == nil {
		_, changed := r.member.node.State()
		r.update(func() {})
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// update makes a change, and then chooses the target anew.
func (r *route) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	next := r.local
	if state, _ := r.member.node.State(); state.Term > next.Term && state.Head != "" && state.Head != r.member.node.Name() {
		next = forward.Target{Node: state.Head, Term: state.Term}
	}
	if old, _ := r.targets.Current(); old.Node != next.Node || old.Term != next.Term || old.S3 != next.S3 {
		r.targets.Set(next)
	}
}

// setLocal has this node serve its own term. Without a handler, S3's requests go on waiting.
func (r *route) setLocal(term uint64, s3 http.Handler) {
	r.update(func() {
		if term > r.ended {
			r.local = forward.Target{Node: r.member.node.Name(), Term: term, S3: s3, Admin: &r.member.daemon.gate, Lender: r.member.node.Lender()}
		}
	})
}

func (r *route) clearLocal(term uint64) {
	r.update(func() { r.local, r.ended = forward.Target{}, term })
}

func (r *route) headName() (string, error) {
	if target, _ := r.targets.Current(); target.Node != "" {
		return target.Node, nil
	}
	if state, _ := r.member.node.State(); state.Err != nil {
		return "", fmt.Errorf("this node knows of no head: %w", state.Err)
	}
	return "", errors.New("the grid has no head at the moment")
}

func (r *route) adminHandler() http.Handler { return r.forwarder.Admin("admin", admin.Fail) }

// serveForwarded takes the requests of other nodes. The S3 server must be running.
func (r *route) serveForwarded() {
	head := forward.NewHead(&r.targets, r.member.daemon.s3.server, r.settings)
	r.member.node.Port().Handle(forwardService, link.Nodes, func(ctx context.Context, c *link.Conn) {
		c.FailWhenCut(r.settings.Hold)
		head.Serve(ctx, c, c.Peer.Name)
	})
}
