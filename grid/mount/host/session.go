package host

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// resumingGraces is how long a mount may take to resume under a new head, however much it says meanwhile.
const resumingGraces = 2

// session is one mount. It outlasts its connections.
type session struct {
	*files.Remote
	host *Host
	feed *feed
	*account

	// turn is held by the one connection that may make calls, until they have all ended, and by an eviction.
	turn *semaphore.Weighted

	mu      sync.Mutex
	conn    *connection // nil unless it is connected
	address string
	silent  int    // ticks
	away    int    // ticks for which it has not resumed under this head
	doomed  string // why it is being evicted
	tending bool   // an eviction or a shedding is under way
	ended   bool

	handles   map[uint64]*handle // a nil handle is being opened
	lockWaits int
	// outcomes has the last change under each tag, in case its reply is lost.
	outcomes [protocol.CallTags]files.Call
}

// handle is an open file. The core lets any handle read, since a kernel checks that itself.
type handle struct {
	*files.Handle
	readable bool
}

func (h *Host) newSession(remote *files.Remote, feed *feed) *session {
	return &session{Remote: remote, host: h, feed: feed, account: feed.account, turn: semaphore.NewWeighted(1), handles: map[uint64]*handle{}}
}

func (s *session) connected() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conn != nil
}

func (s *session) describe() Session {
	s.mu.Lock()
	d := Session{Client: s.Client, Address: s.address, State: Disconnected, Silent: time.Duration(s.silent) * s.host.tick(), OpenFiles: len(s.handles)}
	if s.conn != nil && s.conn.resumed.Load() {
		d.State = Connected
	} else if s.conn != nil {
		d.State = Resuming
	}
	s.mu.Unlock()
	d.Locks = s.HeldLocks()
	return d
}

// inspect closes a connection that is silent or stalled, and evicts a mount that has been silent for the grace.
func (s *session) inspect() {
	s.mu.Lock()
	defer s.mu.Unlock()
	grace := int(s.host.config.Grace / s.host.tick())
	if s.silent++; s.conn != nil {
		heard, stalled := s.conn.inspect()
		if heard {
			s.silent = 0
		}
		if s.silent > 2*ticksPerLease || stalled > 2*ticksPerLease {
			s.conn.close()
		}
	}
	if s.silent > grace && s.doomed == "" {
		s.doomed = "it has been silent for longer than its grace"
	}
	// Until it resumes, nobody else in its tenant gets a lock, and the drafts stay unpublished.
	if s.doomed == "" && s.Replaying() {
		if s.away++; s.away > resumingGraces*grace {
			s.doomed = "it has taken too long to resume"
		}
	}
	if s.doomed != "" {
		s.tend(func() { _ = s.evict() }) // the next tick tries again
	}
}

// tend runs work in the background, unless some is under way. The caller holds s.mu, and is part of Host.Run.
func (s *session) tend(work func()) {
	if s.tending {
		return
	}
	s.tending = true
	s.host.busy.Go(func() {
		work()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.tending = false
	})
}

// shed makes the mount start over with no inodes. It reclaims those that it still uses.
func (s *session) shed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tend(func() {
		if s.takeTurn(s.host.stopping) == nil {
			defer s.turn.Release(1)
			s.forgetInodes()
		}
	})
}

func (s *session) forgetInodes() {
	s.feed.forget()
	s.Reset()
}

var errEnded = errors.New("the session has ended")

// takeTurn closes the connection, and waits until its calls have ended.
func (s *session) takeTurn(ctx context.Context) error {
	for {
		s.mu.Lock()
		if s.conn != nil {
			s.conn.close()
		}
		s.mu.Unlock()
		attempt, cancel := context.WithTimeout(ctx, s.host.tick())
		err := s.turn.Acquire(attempt, 1)
		if cancel(); err == nil {
			break
		} else if ctx.Err() != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		s.turn.Release(1)
		return errEnded
	}
	return nil
}

func (s *session) doom(reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.doomed == "" {
		s.doomed = reason
	}
}

// evict ends a doomed session.
func (s *session) evict() error {
	if err := s.takeTurn(s.host.stopping); errors.Is(err, errEnded) {
		return nil
	} else if err != nil {
		return err
	}
	defer s.turn.Release(1)
	if err := s.end(); err != nil {
		return err
	}
	s.log.Warn("a mount was evicted", "client", s.Client.Holder, "mount", s.Client.Name, "cause", s.doomed)
	return nil
}

// end deletes the session's record, and then publishes its files and releases its locks. The caller has the turn, and no call is under way.
func (s *session) end() error {
	if err := s.Evict(); err != nil {
		return err
	}
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.closeHandlesExcept(nil)
	s.Suspend()
	s.host.mu.Lock()
	defer s.host.mu.Unlock()
	delete(s.host.sessions, s.ID)
	return nil
}

// setAside lets go of the session's files when the host has stopped.
func (s *session) setAside() {
	for _, h := range s.handles {
		h.SetAside()
	}
}

func errNoHandle() error { return fault.New(fault.Stale, "the file is not open") }

func (s *session) handle(number uint64) (*handle, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.handles[number]; h != nil {
		return h, nil
	}
	return nil, errNoHandle()
}

// openAs gives a handle's number the file that open returns, unless it has one.
func (s *session) openAs(number uint64, readable bool, open func() (*files.Handle, error)) (*handle, error) {
	if h, err := s.reserve(number); h != nil || err != nil {
		return h, err
	}
	var h *handle
	defer func() { // also if open panics
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.handles[number] = h; h == nil {
			delete(s.handles, number)
			s.host.limits.openFiles.giveBack(&s.openFiles)
		}
	}()
	if err := s.CheckExcess(s.host.limits.excess); err != nil {
		return nil, err
	}
	opened, err := open()
	if opened != nil {
		h = &handle{opened, readable}
	}
	return h, err
}

func (s *session) reserve(number uint64) (*handle, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch h, taken := s.handles[number]; {
	case h != nil:
		return h, nil
	case taken || number == 0:
		return nil, fault.New(fault.InvalidArgument, "the handle's number is not free")
	case len(s.handles) >= protocol.MaxOpenFiles || !s.host.limits.openFiles.take(&s.openFiles, len(s.handles)):
		return nil, files.ErrTooManyOpen
	}
	s.handles[number] = nil
	return nil, nil
}

// closeHandle may be repeated.
func (s *session) closeHandle(number uint64) error {
	s.mu.Lock()
	h := s.handles[number]
	if h != nil {
		delete(s.handles, number)
	}
	s.mu.Unlock()
	if h == nil {
		return nil
	}
	defer s.host.limits.openFiles.giveBack(&s.openFiles)
	return h.Close()
}

func (s *session) closeHandles(numbers []uint64) {
	for _, number := range numbers {
		if err := s.closeHandle(number); err != nil {
			s.log.Error("a closed file could not be published", "client", s.Client.Holder, "mount", s.Client.Name, "error", err)
		}
	}
}

func (s *session) closeHandlesExcept(keep []uint64) {
	kept := make(map[uint64]bool, len(keep))
	for _, number := range keep {
		kept[number] = true
	}
	var others []uint64
	s.mu.Lock()
	for number := range s.handles {
		if !kept[number] {
			others = append(others, number)
		}
	}
	s.mu.Unlock()
	s.closeHandles(others)
}
