package admission

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

// A node that can't be reached is tried again after redial, and one that has turned the caller away after reask.
const (
	redial = 150 * time.Millisecond
	reask  = 500 * time.Millisecond
)

// DialFunc connects to a service of a node. The context bounds only the dialing.
type DialFunc func(ctx context.Context, node trust.Peer) (net.Conn, error)

// Find returns a connection on which the head runs the mount's protocol. It goes on looking until ctx ends.
func Find(ctx context.Context, nodes []trust.Peer, dial DialFunc) (net.Conn, error) {
	found, err := search(ctx, nodes, dial, request{Version: version})
	return found.conn, err
}

// answer is what a search hears from one node: first its nodes, and then a grant or an error.
type answer struct {
	node  trust.Peer
	nodes []trust.Peer
	conn  net.Conn
	grant *grant
	err   error
}

// search sends a request to all nodes, again and again, until one of them grants or refuses it.
func search(ctx context.Context, nodes []trust.Peer, dial DialFunc, r request) (answer, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, obstacles := make(chan answer), map[trust.Peer]error{}
	tell := func(a answer) {
		select {
		case answers <- a:
		case <-ctx.Done():
			if a.conn != nil {
				a.conn.Close()
			}
		}
	}
	for {
		for _, node := range nodes {
			if !isAmong(node, obstacles) && len(obstacles) < maxNodes {
				obstacles[node] = errors.New("it doesn't answer")
				go keepAsking(ctx, node, dial, r, tell)
			}
		}
		select {
		case <-ctx.Done():
			return answer{}, explain(obstacles)
		case a := <-answers:
			switch nodes = a.nodes; {
			case a.grant != nil, errors.Is(a.err, ErrRefused):
				return a, a.err
			case a.err != nil:
				obstacles[a.node] = a.err
			default:
				obstacles[a.node] = errNotHead
			}
		}
	}
}

// isAmong reports whether a node is being asked already. One that has joined again has another key, and isn't.
func isAmong(node trust.Peer, asked map[trust.Peer]error) bool {
	for other := range asked {
		if other.Address == node.Address && strings.HasPrefix(node.Key, other.Key) {
			return true
		}
	}
	return false
}

func explain(obstacles map[trust.Peer]error) error {
	var lines []string
	for node, obstacle := range obstacles {
		lines = append(lines, fmt.Sprintf("%s: %v", node.Address, obstacle))
	}
	slices.Sort(lines)
	return fmt.Errorf("found no head (%s)", strings.Join(lines, "; "))
}

func keepAsking(ctx context.Context, node trust.Peer, dial DialFunc, r request, tell func(answer)) {
	for {
		began := time.Now()
		a := ask(ctx, node, dial, r, tell)
		if a.node = node; a.grant == nil && ctx.Err() != nil {
			return
		}
		if tell(a); a.grant != nil {
			return
		}
		if _, turnedAway := errors.AsType[unavailable](a.err); turnedAway || errors.Is(a.err, link.ErrRefused) {
			pause.For(ctx, max(0, reask-time.Since(began)))
		} else {
			pause.For(ctx, redial)
		}
	}
}

// unavailable is a node's reason for giving no verdict.
type unavailable string

func (u unavailable) Error() string { return string(u) }

func ask(ctx context.Context, node trust.Peer, dial DialFunc, r request, tell func(answer)) answer {
	conn, err := dial(ctx, node)
	if err != nil {
		return answer{err: err}
	}
	ctx, cancel := context.WithTimeout(ctx, hold+patience)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	var v verdict
	nodes, err := askForNodes(conn, r)
	if err == nil {
		tell(answer{node: node, nodes: nodes})
		v, err = receive[verdict](conn, maxReplyBytes)
	}
	switch {
	case !stop():
		err = errors.New("it has stopped answering")
	case err != nil:
	case v.Grant != nil:
		return answer{nodes: nodes, conn: conn, grant: v.Grant}
	case v.Refusal != "":
		err = fmt.Errorf("%w: %s", ErrRefused, v.Refusal)
	default:
		err = unavailable(v.Unavailable)
	}
	conn.Close()
	return answer{err: err}
}

func askForNodes(conn net.Conn, r request) ([]trust.Peer, error) {
	if err := send(conn, r); err != nil {
		return nil, err
	}
	reply, err := receive[roster](conn, maxReplyBytes)
	return reply.Nodes, err
}
