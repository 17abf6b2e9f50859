package files

import (
	"slices"
	"sync"
	"time"
)

// A kernel that has been sent an inode takes a moment to enter it in its cache,
// and until then ignores what it is told about it.
const (
	retryPause = 5 * time.Millisecond
	maxRetries = 20
)

// Notifier is the Listener of a kernel on this machine. It tells it what to drop from a goroutine that holds nothing.
type Notifier struct {
	cache Cache
	knows func(Inode) bool

	mu      sync.Mutex
	changed sync.Cond
	queue   []Notice
	queued  map[Notice]struct{}
	// taken and delivered count batches.
	taken, delivered Mark
	stopped          bool
}

// NewNotifier starts a notifier. knows reports whether the kernel has been sent an inode, and hasn't forgotten it.
func NewNotifier(cache Cache, knows func(Inode) bool) *Notifier {
	n := &Notifier{cache: cache, knows: knows, queued: map[Notice]struct{}{}}
	n.changed.L = &n.mu
	go n.run()
	return n
}

// Post implements Listener.
func (n *Notifier) Post(notices ...Notice) Mark {
	if len(notices) == 0 {
		return 0
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, one := range notices {
		if _, repeated := n.queued[one]; !repeated && !n.stopped {
			n.queue, n.queued[one] = append(n.queue, one), struct{}{}
		}
	}
	n.changed.Broadcast()
	return n.taken + 1
}

// Deliver tells the kernel at once, and posts the notices that came too early.
func (n *Notifier) Deliver(notices []Notice) { n.Post(n.drop(notices)...) }

// drop returns the notices that came too early.
func (n *Notifier) drop(notices []Notice) (early []Notice) {
	return slices.DeleteFunc(n.cache.Drop(notices), func(one Notice) bool { return !n.knows(one.Inode) })
}

func (n *Notifier) run() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for !n.stopped {
		if len(n.queue) == 0 {
			n.changed.Wait()
			continue
		}
		batch := n.queue
		n.queue, n.taken = nil, n.taken+1
		clear(n.queued)
		n.mu.Unlock()
		for retries := 0; ; retries++ {
			if batch = n.drop(batch); len(batch) == 0 || retries == maxRetries {
				break
			}
			time.Sleep(retryPause)
		}
		n.mu.Lock()
		n.delivered++
		n.changed.Broadcast()
	}
}

// Await implements Listener.
func (n *Notifier) Await(mark Mark) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.await(mark)
}

// CatchUp implements Listener.
func (n *Notifier) CatchUp() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.await(n.taken + Mark(min(len(n.queue), 1)))
}

func (n *Notifier) await(mark Mark) {
	for n.delivered < mark && !n.stopped {
		n.changed.Wait()
	}
}

// Stop implements Listener.
func (n *Notifier) Stop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stopped = true
	n.changed.Broadcast()
}
