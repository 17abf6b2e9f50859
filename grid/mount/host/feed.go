package host

import (
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/substitute"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// feed is the files.Listener of a kernel on another machine. It sends notices in batches, one at a time, and grants the cache lease.
//
// The client lets its kernel trust an answer only until the end of the lease that it had when it asked. So
// whatever a change has made wrong is gone by the end of the lease as it stood then, however it is renewed later.
type feed struct {
	config  *Config
	account *account

	mu      sync.Mutex
	changed chan struct{} // closed at the next acknowledgement or change of connection; nil unless somebody waits
	wake    chan struct{} // has a token if there may be a batch to send

	queue  []files.Notice
	queued map[files.Notice]struct{}
	all    bool // the next batch drops everything
	// sent and acknowledged count batches.
	sent, acknowledged files.Mark
	// stale has the last batch that concerns each inode, until that is acknowledged.
	stale map[files.Inode]files.Mark
	// reset is the last batch that drops everything. What it stands for has run out by resetEnd.
	reset    files.Mark
	resetEnd time.Time

	leaseEnd time.Time
	// awaited is when somebody began to wait for the batch that is under way. A client
	// that keeps others waiting for long gets no lease until barred has passed.
	awaited, barred time.Time
	live, stopped   bool
}

// newFeed returns the feed of a kernel that may trust anything until leaseEnd.
func (h *Host) newFeed(holder string, leaseEnd time.Time) *feed {
	f := &feed{
		config: &h.config, account: h.accountOf(holder), wake: make(chan struct{}, 1), leaseEnd: leaseEnd,
		queued: map[files.Notice]struct{}{}, stale: map[files.Inode]files.Mark{},
	}
	f.dropAll()
	return f
}

// dropAll replaces the queue. The caller holds f.mu.
func (f *feed) dropAll() {
	f.queue, f.all, f.reset, f.resetEnd = nil, true, f.sent+1, f.leaseEnd
	clear(f.queued)
	clear(f.stale)
	f.signal()
}

func (f *feed) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *feed) broadcast() {
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

// forget must precede files.Remote.Reset, after which no notice is made for what the kernel has cached.
func (f *feed) forget() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dropAll()
}

// connect says whether there is a connection that will acknowledge notices.
func (f *feed) connect(live bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.live, f.awaited = live, time.Time{}
	f.broadcast()
}

// Post implements files.Listener.
func (f *feed) Post(notices ...files.Notice) (mark files.Mark) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, n := range notices {
		if len(n.Entry) > substitute.MaxName { // no kernel has it
			continue
		}
		mark = f.sent + 1
		if _, repeated := f.queued[n]; repeated || f.all {
			continue
		}
		if len(f.queue) == protocol.MaxNotices {
			f.dropAll()
			continue
		}
		f.queue, f.queued[n] = append(f.queue, n), struct{}{}
		if n.Entry == "" {
			f.stale[n.Inode] = mark
		}
	}
	if mark != 0 {
		f.signal()
		return mark
	}
	if f.acknowledged < f.reset && time.Now().Before(f.resetEnd) {
		return f.reset
	}
	return 0
}

// next returns a batch to send, or nil if there is none or the last is still under way.
func (f *feed) next(first bool) *protocol.Notices {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !first && f.acknowledged < f.sent || len(f.queue) == 0 && !f.all {
		return nil
	}
	f.sent++
	batch := &protocol.Notices{Batch: f.sent, All: f.all, List: f.queue}
	if f.all { // it also stands for what has been posted since it was queued
		f.resetEnd = f.leaseEnd
	}
	f.queue, f.all = nil, false
	clear(f.queued)
	return batch
}

func (f *feed) acknowledge(batch files.Mark) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if batch != f.sent {
		return protocol.ErrMalformed
	}
	f.acknowledged, f.awaited = batch, time.Time{}
	for id, mark := range f.stale {
		if mark <= batch {
			delete(f.stale, id)
		}
	}
	f.broadcast()
	f.signal()
	return nil
}

// isStale reports whether the kernel has yet to drop something of an inode.
func (f *feed) isStale(id files.Inode) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.acknowledged < f.reset || f.stale[id] != 0
}

// renew returns the length of a new lease, which may be zero.
func (f *feed) renew(longest time.Duration) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if !f.awaited.IsZero() && now.Sub(f.awaited) > f.config.Lease/2 {
		f.barred, f.awaited = now.Add(f.config.Grace), time.Time{}
	}
	if now.Before(f.barred) || f.account.inDebt(now) || longest <= 0 {
		return 0
	}
	if end := now.Add(longest); end.After(f.leaseEnd) {
		f.leaseEnd = end
	}
	return longest
}

// Await implements files.Listener.
func (f *feed) Await(mark files.Mark) {
	f.mu.Lock()
	defer f.mu.Unlock()
	left := time.Until(f.leaseEnd)
	if f.acknowledged >= mark || left <= 0 || f.config.Defects.NoWait {
		return
	}
	began := time.Now()
	if f.awaited.IsZero() {
		f.awaited = began
	}
	expiry := time.NewTimer(left)
	defer expiry.Stop()
	for f.acknowledged < mark && !f.stopped && f.sleep(expiry.C) {
	}
	f.account.charge(began, time.Now())
}

// CatchUp implements files.Listener. If the connection breaks, so does the call that is waiting.
func (f *feed) CatchUp() {
	f.mu.Lock()
	defer f.mu.Unlock()
	goal := f.sent
	if len(f.queue) > 0 || f.all {
		goal++
	}
	for f.acknowledged < goal && f.live {
		f.sleep(nil)
	}
}

// sleep gives up f.mu until something changes. It reports false if expiry came first.
func (f *feed) sleep(expiry <-chan time.Time) bool {
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	changed := f.changed
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-changed:
		return true
	case <-expiry:
		return false
	}
}

// Stop implements files.Listener. Those who wait go on waiting for the end of the lease, unless release was called.
func (f *feed) Stop() {}

// release says that the kernel has no caches any more.
func (f *feed) release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stopped, f.leaseEnd = true, time.Time{}
	f.broadcast()
}
