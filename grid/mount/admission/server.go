package admission

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	applicationsPerSecond = 50
	// watchInterval is how often a request that waits for a change of the nodes looks for one.
	watchInterval = time.Second
)

var errNotHead = errors.New("it is not serving as the head")

// Server answers the callers of one machine, for as long as that runs.
type Server struct {
	nodes        func() []trust.Peer
	log          *slog.Logger
	refusals     *link.RefusalLog
	applications *rate.Limiter

	mu     sync.Mutex
	head   *Head         // nil unless this machine serves as the head
	opened chan struct{} // closed when it next does
}

// NewServer returns a server that holds its callers until Open. nodes returns the grid's, as last known.
func NewServer(nodes func() []trust.Peer, log *slog.Logger) *Server {
	// A node of a grid that has been recovered has no address until it joins again.
	addressed := func() []trust.Peer {
		return slices.DeleteFunc(slices.Clone(nodes()), func(node trust.Peer) bool { return node.Address == "" })
	}
	return &Server{
		nodes: addressed, log: log, refusals: link.NewRefusalLog(log), opened: make(chan struct{}),
		applications: rate.NewLimiter(applicationsPerSecond, applicationsPerSecond),
	}
}

// Register adds the services to a port.
func (s *Server) Register(port *link.Server) {
	port.Handle(MountService, link.NodesAndClients, func(ctx context.Context, c *link.Conn) { s.Serve(ctx, c, c.Peer.Holder) })
	port.Handle(applyService, link.Applicants, func(ctx context.Context, c *link.Conn) {
		s.answer(ctx, c, func(h *Head, r request) error {
			if !s.applications.Allow() {
				return errors.New("too many machines are asking to be admitted")
			}
			return h.admit(c, c.Peer.Holder, r)
		})
	})
}

// Serve answers a connection to MountService, whose other end has proved to be holder. The caller closes it.
func (s *Server) Serve(ctx context.Context, conn net.Conn, holder trust.Holder) {
	s.answer(ctx, conn, func(h *Head, _ request) error { return h.serve(ctx, conn, holder) })
}

// answer runs asHead once this machine is the head. That sends its own grant, and returns an error only in place of one.
func (s *Server) answer(ctx context.Context, conn net.Conn, asHead func(*Head, request) error) {
	// A call on the connection fails if it is closed, so a deadline that can't be set needs no handling.
	_ = conn.SetDeadline(time.Now().Add(patience))
	r, err := receive[request](conn, maxRequestBytes)
	if err != nil {
		return
	}
	if r.Watch != "" {
		s.awaitChange(ctx, conn, r.Watch)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(patience))
	if send(conn, roster{s.nodes()}) != nil || r.Watch != "" {
		return
	}
	if r.Version < oldestVersion || r.Version > version {
		// It is not final, since the nodes may be in the middle of an upgrade.
		err = fmt.Errorf("incompatible versions: the client speaks version %d, and the node %d to %d", r.Version, oldestVersion, version)
	} else if h := s.enter(ctx); h == nil {
		err = errNotHead
	} else {
		err = asHead(h, r)
		h.visits.Done()
	}
	if fault.CodeOf(err) == fault.Denied {
		s.refusals.Note("refused a mount's client", conn.RemoteAddr().String(), err)
		_ = decide(conn, verdict{Refusal: err.Error()}) // It stands whether or not it arrives.
	} else if err != nil {
		_ = decide(conn, verdict{Unavailable: err.Error()})
	}
}

// decide sends a verdict, and leaves the connection without a deadline.
func decide(conn net.Conn, v verdict) error {
	return errors.Join(conn.SetWriteDeadline(time.Now().Add(patience)), send(conn, v), conn.SetDeadline(time.Time{}))
}

// enter waits a while for this machine to be the head. The caller must mark its visit as done.
func (s *Server) enter(ctx context.Context) *Head {
	ctx, cancel := context.WithTimeout(ctx, hold)
	defer cancel()
	for {
		s.mu.Lock()
		h, opened := s.head, s.opened
		if h != nil {
			h.visits.Add(1)
		}
		s.mu.Unlock()
		if h != nil {
			return h
		}
		select {
		case <-opened:
		case <-ctx.Done():
			return nil
		}
	}
}

// awaitChange returns when the nodes have another digest, the caller hangs up, or watchHold has passed.
func (s *Server) awaitChange(ctx context.Context, conn net.Conn, known string) {
	ctx, cancel := context.WithTimeout(ctx, watchHold)
	defer cancel()
	_ = conn.SetReadDeadline(time.Time{})
	go func() {
		_, _ = conn.Read(make([]byte, 1)) // The caller sends nothing more, so this ends with the connection.
		cancel()
	}()
	for ctx.Err() == nil && digestOf(s.nodes()) == known {
		pause.For(ctx, watchInterval)
	}
}

func digestOf(nodes []trust.Peer) string {
	var addresses []string
	for _, node := range nodes {
		addresses = append(addresses, node.Address+" "+node.Key)
	}
	slices.Sort(addresses)
	sum := sha256.Sum256([]byte(strings.Join(addresses, ",")))
	return hex.EncodeToString(sum[:16])
}
