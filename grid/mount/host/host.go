// Package host is the head's side of the mount's protocol. It keeps each mount's session: its
// handles, its cache lease and its share of memory. Every rule about files is in appliance/files.
//
// A client is not trusted. It reaches only its tenant, all that it can make the head hold has a
// limit, and nobody waits for it for longer than a cache lease, or for its locks than the grace.
package host

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/direct"
)

// The default times.
const (
	DefaultLease        = 5 * time.Second
	DefaultGrace        = 30 * time.Second
	DefaultSyncInterval = 20 * time.Millisecond
)

// ticksPerLease sets how often the sessions are looked at. Silence is counted
// in ticks, so that a head that was paused doesn't hold that against its clients.
const ticksPerLease = 10

// Config is what a Host needs.
type Config struct {
	// Files must have been opened to serve remote mounts.
	Files *files.Service
	// Lease is how long a kernel may trust its caches, and Grace how long a silent mount keeps its locks and handles.
	Lease, Grace time.Duration
	// SyncInterval, unless it is zero, has a mount's closes and changes to names wait for the drives: a few in a
	// row, and then one in each interval. So a mount that can't replay them has been told of few that aren't durable.
	SyncInterval time.Duration
	MemoryBytes  int64 // the daemon's budget, from which the limits follow

	// LeaseAge returns for how long a grid's head has not been confirmed as such. A cache lease is shortened by that.
	// So the next head, which knows SincePredecessor how long ago this one was last confirmed, knows when they all end.
	LeaseAge         func() time.Duration
	SincePredecessor time.Duration

	// Lender lets the mounts of a grid's nodes read at the gates. It may be nil.
	Lender direct.Lender

	Defects Defects
	Log     *slog.Logger
}

// Defects makes a host break its promises, so that a test can prove that it would notice.
type Defects struct {
	EarlyReply bool // a checkpoint and a sync don't wait for the drives
	NoWait     bool // nobody waits for a mount to drop its caches
}

// Peer is who a connection has proved to be.
type Peer struct {
	Name    string          // no two peers may share one, be they nodes or clients
	Tenant  record.TenantID // empty for a node, which may mount any tenant's buckets
	Address string
}

// Host serves the mounts of other machines from one open core. It is safe for concurrent use.
type Host struct {
	config Config
	log    *slog.Logger
	limits *limits
	ready  chan struct{}

	// failingSince is when the store was first found unable to write, in Unix nanoseconds. It is zero while it can.
	failingSince atomic.Int64

	stopping context.Context
	stop     context.CancelFunc
	busy     sync.WaitGroup

	mu       sync.Mutex
	sessions map[files.SessionID]*session
	accounts map[string]*account
}

// New takes over the recorded sessions. It must be called before anything else changes the core's files, and Run must follow.
func New(config Config) *Host {
	config.Lease, config.Grace = cmp.Or(config.Lease, DefaultLease), cmp.Or(config.Grace, DefaultGrace)
	if config.LeaseAge == nil {
		config.LeaseAge = func() time.Duration { return 0 }
	}
	h := &Host{
		config: config, log: cmp.Or(config.Log, slog.New(slog.DiscardHandler)), limits: newLimits(config.MemoryBytes),
		ready: make(chan struct{}), sessions: map[files.SessionID]*session{}, accounts: map[string]*account{},
	}
	h.stopping, h.stop = context.WithCancel(context.Background())
	for _, remote := range config.Files.Absent() {
		feed := h.newFeed(remote.Client.Holder, time.Now().Add(remote.Client.Lease-config.SincePredecessor))
		s := h.newSession(remote, feed)
		if err := remote.Listen(feed); err != nil {
			s.doom("its bucket can't be found: " + err.Error())
		}
		h.sessions[remote.ID] = s
	}
	if h.awaitsNobody() {
		close(h.ready)
	}
	return h
}

// Ready is closed once the recorded mounts have replayed their changes, or have had their time to begin.
// Until then no other client may be served, or it might miss a file that one of them has closed.
func (h *Host) Ready() <-chan struct{} { return h.ready }

// Run evicts the mounts that stay silent, until ctx ends. It then closes the connections, and
// leaves the sessions recorded for the next head.
func (h *Host) Run(ctx context.Context) {
	h.busy.Go(h.awaitReplays)
	pause.Every(ctx, h.tick(), func(context.Context) { h.inspect() })
	h.mu.Lock()
	h.stop()
	h.mu.Unlock()
	h.busy.Wait()
	for _, s := range h.all() {
		s.setAside()
	}
	h.limits.buffers.Close()
}

func (h *Host) tick() time.Duration { return h.config.Lease / ticksPerLease }

// enter counts a task that Run must wait for, unless the host is stopping. The task ends with h.busy.Done.
func (h *Host) enter() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopping.Err() != nil {
		return false
	}
	h.busy.Add(1)
	return true
}

func (h *Host) all() []*session {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.sessions))
}

func (s *session) mayReplay() bool { return !s.Client.Scope.ReadOnly && s.Replaying() }

func (h *Host) awaitsNobody() bool { return !slices.ContainsFunc(h.all(), (*session).mayReplay) }

// awaitReplays gives an absent mount the rest of its cache lease to connect, but at
// least the time that a live one needs to find the head. One that has connected gets longer.
func (h *Host) awaitReplays() {
	select {
	case <-h.ready:
		return
	default:
	}
	began, lease := time.Now(), h.config.Lease
	toConnect := max(lease-h.config.SincePredecessor, lease*3/10)
	for h.stopping.Err() == nil {
		waited := time.Since(began)
		if !slices.ContainsFunc(h.all(), func(s *session) bool {
			return s.mayReplay() && (waited < toConnect || s.connected() && waited < toConnect+lease)
		}) {
			close(h.ready)
			return
		}
		pause.For(h.stopping, lease/500)
	}
}

// inspect is one tick. While the mounts know too many inodes, the peers that know the most must start over.
func (h *Host) inspect() {
	all, excess := h.all(), -h.limits.inodes
	known, byPeer := map[*session]int{}, map[*account]int{}
	for _, s := range all {
		s.inspect()
		known[s] = s.KnownInodes()
		byPeer[s.account] += known[s]
		excess += known[s]
	}
	if excess <= 0 {
		return
	}
	slices.SortFunc(all, func(a, b *session) int { return cmp.Or(byPeer[b.account]-byPeer[a.account], known[b]-known[a]) })
	for _, s := range all {
		if excess > 0 && known[s] > 1 {
			s.shed()
			excess -= known[s] - 1
		}
	}
}

// Evict ends a peer's sessions at once. If the pool can't be written, they are cut off, and ended later.
func (h *Host) Evict(peer string) error {
	var failures error
	for _, s := range h.all() {
		if s.Client.Holder == peer && h.enter() {
			s.doom("its client has been revoked")
			failures = errors.Join(failures, s.evict())
			h.busy.Done()
		}
	}
	return failures
}

// State says how a session is doing.
type State string

// The states.
const (
	Connected    State = "connected"
	Resuming     State = "resuming"
	Disconnected State = "disconnected" // it is evicted at the end of the grace
)

// Session describes a mount.
type Session struct {
	files.Client
	Address          string // empty if it hasn't connected to this head
	State            State
	Silent           time.Duration
	OpenFiles, Locks int
}

// Sessions returns the mounts, in order of their holders and names.
func (h *Host) Sessions() (all []Session) {
	for _, s := range h.all() {
		all = append(all, s.describe())
	}
	slices.SortFunc(all, func(a, b Session) int { return cmp.Or(cmp.Compare(a.Holder, b.Holder), cmp.Compare(a.Name, b.Name)) })
	return all
}
