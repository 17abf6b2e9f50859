package gate

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// driftDivisor sets the share of a lease that a new head waits on top of it, as clocks differ in speed.
// NTP slews a clock by at most 0.05%, and chrony by at most a twelfth.
const driftDivisor = 10

// Lease is a head's right to reveal what it has read. A new head must attach one of the ring's nodes, and then waits
// out the last ping which that node answered. So while all of them answer this head's pings, no other head serves.
type Lease struct {
	clock    Clock
	timeouts Timeouts
	until    atomic.Int64 // on the boot clock

	mu       sync.Mutex
	required []string
	answered map[string]time.Duration // when the latest ping that each node has answered was sent
	// olderEnds has, for each node that was attached, when any lease that it gave to an older head is over.
	olderEnds map[string]time.Duration
	// The older heads' leases rested on the ring, or else on the guarantors. Both are nil until they are known.
	ring, guarantors []string
	ended            error         // why there will be no lease again
	changed          chan struct{} // closed at the next change; nil unless somebody waits
}

func newLease(clock Clock, timeouts Timeouts) *Lease {
	l := &Lease{clock: clock, timeouts: timeouts, answered: make(map[string]time.Duration), olderEnds: make(map[string]time.Duration)}
	l.until.Store(int64(longAgo))
	return l
}

// Require names the nodes that the lease rests on: those of the ring in the root, and of any ring
// that is proposed. Add a node before proposing it, and drop one only after a root without it is
// committed. There is no lease while no node is required.
func (l *Lease) Require(nodes []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.required = slices.Clone(nodes)
	l.update()
}

// Held reports whether the head has the lease at this moment.
func (l *Lease) Held() bool {
	// The clock is read last, so that a pause between the two can only make the answer no.
	until := time.Duration(l.until.Load())
	return l.clock.Boot() < until
}

// Check returns nil if the head may reveal what it read before the call. Without a lease it waits up to
// Timeouts.LeaseWait for one, and then fails with ErrNoLease. Once the queue is fenced or closed it fails at once.
func (l *Lease) Check() error {
	if l.Held() {
		return nil
	}
	patience := time.NewTimer(l.timeouts.LeaseWait)
	defer patience.Stop()
	for {
		changed, err := l.watch()
		if err != nil || l.Held() {
			return err
		}
		select {
		case <-changed:
		case <-patience.C:
			return l.lapsed()
		}
	}
}

func (l *Lease) watch() (<-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed, l.ended
}

func (l *Lease) lapsed() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.required) == 0 {
		return fmt.Errorf("%w: the journal's nodes aren't known yet", ErrNoLease)
	}
	now := l.clock.Boot()
	silent := slices.DeleteFunc(slices.Clone(l.required), func(node string) bool { return now < l.endAt(node) })
	if len(silent) == 0 {
		return l.ended
	}
	return fmt.Errorf("%w: no answer from %s", ErrNoLease, strings.Join(silent, ", "))
}

// PredecessorWait returns how long a new head must still wait before it serves, so that no older head has a lease.
// It takes the ring's nodes in the root that was taken over, and fails unless one of them has been attached.
// The same goes for the guarantors, if there are any: nodes on which an older head's lease may have rested instead.
func (l *Lease) PredecessorWait(ring []string, guarantors ...string) (time.Duration, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	end, known := l.olderEnd(ring)
	if !known {
		return 0, fmt.Errorf("%w: none of the journal's nodes (%s) has been attached", ErrNoLease, strings.Join(ring, ", "))
	}
	if other, known := l.olderEnd(guarantors); known {
		end = max(end, other)
	} else if len(guarantors) > 0 {
		return 0, fmt.Errorf("%w: none of the last head's guarantors (%s) has been attached", ErrNoLease, strings.Join(guarantors, ", "))
	}
	l.ring, l.guarantors = slices.Clone(ring), slices.Clone(guarantors)
	return max(0, end-l.clock.Boot()), nil
}

// olderEnd returns when the older heads' leases are over. Those needed every node of the ring, so the first to end counts.
func (l *Lease) olderEnd(ring []string) (end time.Duration, known bool) {
	end = math.MaxInt64
	for _, node := range ring {
		if at, attached := l.olderEnds[node]; attached {
			end, known = min(end, at), true
		}
	}
	return end, known
}

// attached takes in a node's welcome, which answers a hello that was sent at the given time.
func (l *Lease) attached(node string, sent time.Duration, w welcome) {
	l.mu.Lock()
	// A gate that restarts says "just now" again, but it has refused the older heads ever since it was first attached.
	if _, known := l.olderEnds[node]; !known {
		lease := max(l.timeouts.Lease, w.OlderLease)
		l.olderEnds[node] = l.clock.Boot() - max(0, w.OlderPing) + lease + lease/driftDivisor
	}
	l.mu.Unlock()
	l.renew(node, sent)
}

// renew notes that a node has answered the ping that was sent at the given time.
func (l *Lease) renew(node string, sent time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if before, known := l.answered[node]; !known || sent > before {
		l.answered[node] = sent
		l.update()
	}
}

// end gives the lease up for good. It reports whether those of the older heads are over as well,
// for only then may the gates tell the next head that it need not wait.
func (l *Lease) end(cause error) (noLeaseLeft bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended == nil {
		l.ended = fmt.Errorf("%w: %w", ErrNoLease, cause)
		l.update()
	}
	return l.outlivesOlder()
}

// OutlivesOlder reports whether the leases of all older heads are known to be over. Only then does closing the queue spare the next head its wait.
func (l *Lease) OutlivesOlder() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.outlivesOlder()
}

func (l *Lease) outlivesOlder() bool {
	end, known := l.olderEnd(l.ring)
	if other, guaranteed := l.olderEnd(l.guarantors); guaranteed {
		end = max(end, other)
	}
	if !known {
		end = longAgo
		for _, at := range l.olderEnds {
			end = max(end, at)
		}
	}
	return l.clock.Boot() >= end
}

func (l *Lease) endAt(node string) time.Duration {
	if sent, known := l.answered[node]; known {
		return sent + l.timeouts.Lease
	}
	return longAgo
}

func (l *Lease) update() {
	until := longAgo
	if l.ended == nil && len(l.required) > 0 {
		until = math.MaxInt64
		for _, node := range l.required {
			until = min(until, l.endAt(node))
		}
	}
	l.until.Store(int64(until))
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}
