package standby

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

var errStopped = errors.New("the node is no standby at present: it is the head, or is starting or stopping")

// Config says where a node keeps its index.
type Config struct {
	// Dir and OverlayBytes are those of [store.FollowerConfig].
	Dir          string
	OverlayBytes int
	// Term, if set, returns the highest term that the node knows of. Heads of lower terms are refused.
	Term   func() uint64
	Timing Timing
	Log    *slog.Logger // may be nil
}

// Status describes a standby as its own node sees it.
type Status struct {
	store.Progress
	// Connected says that a head is feeding it. Term is the highest of any head that has.
	Connected bool
	Term      uint64
	// Problem says why it couldn't follow when it last tried.
	Problem string
}

// Standby is a node's side. It applies what the head sends to the node's index, which
// it keeps open from one connection to the next. It serves one connection at a time.
//
// Start, Stop and Close must not overlap one another. Serve and Status may be called at any time.
type Standby struct {
	config Config
	// follower belongs to the newest session once the one before it has ended, or else to Start, Stop and Close.
	follower *store.Follower

	mu      sync.Mutex
	started bool
	newest  *session
	status  Status
}

type session struct {
	cancel context.CancelFunc
	ended  chan struct{}
}

// end returns when the session, and so every earlier one, has let go of the follower.
func (s *session) end() {
	if s != nil {
		s.cancel()
		<-s.ended
	}
}

// New returns a standby that is stopped.
func New(config Config) *Standby {
	config.Timing = config.Timing.withDefaults()
	return &Standby{
		config:   config,
		follower: store.NewFollower(store.FollowerConfig{Dir: config.Dir, OverlayBytes: config.OverlayBytes, Log: config.Log}),
	}
}

// Start opens the index, and lets heads connect. No store may have the index open.
// A problem with the state directory shows in Status, and each connection tries again.
func (s *Standby) Start() {
	s.Stop()
	s.record(s.follower.Open())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.started = true
}

// Stop ends the connection and refuses further ones. The index stays open: the follower
// that it returns goes into [store.Config]. Whether or not a store took it, Start or Close follows.
func (s *Standby) Stop() *store.Follower {
	s.mu.Lock()
	s.started = false
	last := s.newest
	s.mu.Unlock()
	last.end()
	return s.follower
}

// Close stops the standby, and closes the index unless a store has taken it.
func (s *Standby) Close() error { return s.Stop().Close() }

// Status returns the standby's state as of the last batch. It never waits for the index.
func (s *Standby) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// record notes the follower's progress in the status, and returns it as a report.
func (s *Standby) record(problem error) report {
	m := report{Progress: s.follower.Progress()}
	if problem != nil {
		m.problem = problem.Error()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status.Progress, s.status.Problem = m.Progress, m.problem
	return m
}

// Serve follows the head at the other end of conn, until that fails, ctx ends, the standby is
// stopped, or a connection of the same or a higher term replaces it. It closes conn, and returns the cause.
func (s *Standby) Serve(ctx context.Context, conn net.Conn) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	head := newStream(timedConn{conn, s.config.Timing.Timeout})
	hello, err := head.expect(kindHello)
	if err != nil {
		return err
	}
	mine := &session{cancel: cancel, ended: make(chan struct{})}
	previous, err := s.admit(hello, mine)
	if err != nil {
		return errors.Join(err, head.send(kindReport, report{problem: err.Error()}.encode()))
	}
	defer close(mine.ended)
	previous.end()
	if err := ctx.Err(); err != nil {
		return err
	}
	s.setConnected(true)
	defer s.setConnected(false)
	problem, err := s.follow(ctx, head)
	s.follower.AbortLoad()
	s.record(problem)
	return errors.Join(problem, err)
}

// admit makes a session the newest, and returns the one that it replaces.
func (s *Standby) admit(hello []byte, next *session) (previous *session, err error) {
	term, err := decodeHello(hello)
	if err != nil {
		return nil, err
	}
	var known uint64
	if s.config.Term != nil {
		known = s.config.Term()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if known = max(known, s.status.Term); term < known {
		return nil, fmt.Errorf("the head's term is %d, and the standby has seen %d", term, known)
	} else if !s.started {
		return nil, errStopped
	}
	previous, s.newest, s.status.Term = s.newest, next, term
	return previous, nil
}

func (s *Standby) setConnected(connected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status.Connected = connected
}

// follow answers the hello and then each batch. It ends with a problem of the index, or an error of the connection.
func (s *Standby) follow(ctx context.Context, head *stream) (problem, err error) {
	for problem = s.follower.Open(); err == nil; problem, err = s.applyBatch(ctx, head) {
		if err = head.send(kindReport, s.record(problem).encode()); err != nil || problem != nil {
			break
		}
	}
	return problem, err
}

// applyBatch takes the messages up to the next poll. After a problem it only reads them, as the head isn't listening yet.
func (s *Standby) applyBatch(ctx context.Context, head *stream) (problem, err error) {
	for ctx.Err() == nil {
		k, body, err := head.receive()
		if err != nil {
			return problem, err
		}
		if problem == nil {
			problem = s.apply(k, body)
		}
		if k == kindPoll {
			return problem, nil
		}
	}
	return problem, ctx.Err()
}

func (s *Standby) apply(k kind, body []byte) error {
	switch k {
	case kindRecord:
		return s.follower.Apply(body)
	case kindBegin:
		return s.follower.BeginLoad(body)
	case kindBlock:
		return s.follower.Load(body)
	case kindEnd:
		return s.follower.EndLoad()
	case kindPoll:
		p, err := decodePoll(body)
		if err != nil {
			return err
		}
		return s.follower.Tend(p.last, p.checkpointWanted)
	}
	return fmt.Errorf("%w: a head sends none of kind %d", errMalformed, k)
}
