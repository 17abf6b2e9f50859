package pool

import (
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// lateAfter is how long a request may wait before reads and new stripes go round its drive.
	lateAfter = 400 * time.Millisecond
	// hungAfter is how long it may wait before its drive is faulted. Moving the
	// journal must fit between this and the five seconds that a client may wait.
	hungAfter = 3 * time.Second
	// crawlingAfter takes the place of hungAfter for a drive that works its queue off in order.
	crawlingAfter = 15 * time.Second

	// The limits rise to peerFactor times what the peers have taken meanwhile, but no more than peerMargin above it.
	peerFactor = 6
	peerMargin = 20 * time.Second

	// A drive that spins, and has been idle for standbyAfter, gets spinUp to answer even if its peers are awake.
	standbyAfter = 5 * time.Minute
	spinUp       = 30 * time.Second

	// lastAnswerPatience is how long the requests of a drive that has been closed are still waited for.
	lastAnswerPatience = time.Second
)

// wait is what is known of a drive's lateness. It is zero while no request is late.
type wait struct {
	// ticks counts the looks that could tell. They stand in for the time, in which this process may have been suspended.
	ticks int
	// peers is the longest that the peers have taken since a request became late, and best that of the quickest.
	peers, best time.Duration
}

// exceeds reports whether o's oldest request has waited for a limit, with the allowance for its peers.
func (o *observed) exceeds(limit time.Duration) bool {
	// The first look sends the probes, so only the second can know the peers' answers.
	watched := o.wait.ticks >= max(2, int(limit/watchInterval/2))
	return watched && o.timing.Waiting >= max(limit, min(peerFactor*o.wait.peers, o.wait.peers+peerMargin))
}

func (o *observed) hangs() bool {
	t := o.timing
	if t.Rested >= standbyAfter && t.Waiting < spinUp {
		return false
	}
	// A drive that answers other requests promptly has lost this one. A slow one is only behind.
	stuck := t.Silent >= hungAfter || t.Overtaken >= hungAfter/2 && !o.lags()
	return stuck && o.exceeds(hungAfter) || o.exceeds(crawlingAfter)
}

// judgeWait acts on a request that a drive has left unanswered for longer than its peers would.
func (w *watcher) judgeWait(o *observed, up []*observed) {
	if o.timing.Waiting < lateAfter {
		o.wait = wait{}
		o.drive.late.Store(false)
		return
	}
	if o.timing.Silent >= spinUp && !o.timing.Unheard && o.drive.Slow() == nil && o.wait.ticks > 0 {
		w.nameSlow(o, o.timing.Waiting, o.wait.best) // whatever its peers do, the admin must hear of this
	}
	peers := o.peers(up)
	if len(peers) == 0 {
		o.wait.ticks = max(1, o.wait.ticks)
		return
	}
	figures := make([]time.Duration, len(peers))
	for i, peer := range peers {
		if figures[i] = max(peer.timing.Longest, peer.timing.Waiting); peer.timing.Waiting == 0 && peer.timing.Count() == 0 || o.wait.ticks == 0 {
			w.probe(peer)
		}
	}
	o.wait.peers, o.wait.best = max(o.wait.peers, w.typical(figures)), max(o.wait.best, slices.Min(figures))
	if o.timing.Unheard {
		o.wait.ticks = min(o.wait.ticks, int(hungAfter/watchInterval/2)-2) // its answers get two ticks to arrive
		return
	}
	o.wait.ticks++
	if o.hangs() {
		cause := fmt.Errorf("%w: it has kept a request for %v, while its peers took %v",
			device.ErrTimeout, o.timing.Waiting.Round(100*time.Millisecond), o.wait.peers.Round(100*time.Microsecond))
		if o.lags() {
			w.markSlow(o, up, o.timing.Waiting, o.wait.peers) // so that it returns as a slow drive
		}
		if w.pool.faultIf(o.drive, o.device, cause, w.pool.canLose) {
			return
		}
		w.markSlow(o, up, o.timing.Waiting, o.wait.peers)
	}
	if o.exceeds(lateAfter) {
		o.drive.late.Store(true)
		o.device.AbandonHedged()
	}
}

// canLose reports whether, without d, all data could still be read and new data
// be written with full parity. A stale drive may lack shards, so it counts as lost.
func (p *Pool) canLose(d *Drive) bool {
	essential := d.Accepts() && (d.class == p.journal || d.class == StandardClass)
	if p.InGrid() {
		return p.shardsOn(func(other *Drive) bool { return other == d || other.unsound() }) <= p.Covered() &&
			(!essential || p.widthWithout(d) > p.Parity())
	}
	up, lost, class := 0, 1, 0
	for _, other := range p.Drives() {
		if other == d || other.Vacated() {
			continue
		}
		if other.Up() {
			up++
		}
		if !other.Up() || other.Stale() {
			lost++
		}
		if other.Accepts() && other.class == d.class {
			class++
		}
	}
	return lost <= p.Covered() && up > p.Parity() && (class > p.Parity() || !essential)
}

// closeDevice closes a drive, and sees to it that nobody waits long for the requests that it still has.
func closeDevice(dev device.Device) error {
	err := dev.Close()
	time.AfterFunc(lastAnswerPatience, func() {
		if dev.Claimed() {
			dev.Abandon()
		}
	})
	return err
}
