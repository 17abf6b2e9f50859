package pool

import (
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// ticksPerWindow makes a second the span over which latencies are averaged.
	ticksPerWindow = 5

	// A drive's window is bad if an operation took it slowFloor and slowFactor times
	// as long as its peers. Its service time must be serviceFactor times theirs as
	// well, or it merely has the longer queue.
	slowFloor     = 30 * time.Millisecond
	slowFactor    = 5
	serviceFactor = 3

	// slowWindows is how many bad windows in a row make a drive slow. A row ends with a
	// window in which the same operation was prompt, or after a pause of longestPause.
	slowWindows  = 4
	longestPause = time.Minute

	// A slow drive has recovered after soundWindows in a row within half of
	// slowFactor. Each relapse within relapsePeriod doubles that, up to maxRelapses times.
	soundWindows  = 5
	relapsePeriod = 10 * time.Minute
	maxRelapses   = 7
)

// pace is what is known of a drive's latency. Discards are left out, as drives differ in them at will.
type pace struct {
	window    device.Work
	bad       [device.Discard]row
	sound     int // windows in a row, while it is slow
	relapses  int
	recovered time.Time
}

// row is a run of bad windows for one operation.
type row struct {
	windows int
	last    time.Time
}

// lags reports whether the drive is slow, or has lately had a bad window.
func (o *observed) lags() bool {
	return o.drive.Slow() != nil || slices.ContainsFunc(o.pace.bad[:], func(r row) bool { return r.windows > 0 && time.Since(r.last) < crawlingAfter })
}

// comparison is one operation's latency on a drive and on its peers, in one window.
type comparison struct {
	own, peers time.Duration
	compared   bool // whether any peer has a figure
}

func (c comparison) exceeds(factor float64) bool {
	return c.own >= slowFloor && float64(c.own) >= factor*float64(c.peers)
}

// compare sets an operation's latency beside the peers'. It is zero if o didn't carry out any.
func (w *watcher) compare(o *observed, peers []*observed, op device.Op) (c comparison) {
	if c.own = o.pace.window.Ended[op].Mean(); c.own < slowFloor {
		return c
	}
	var figures []time.Duration
	for _, peer := range peers {
		if tally := peer.pace.window.Ended[op]; tally.Count > 0 {
			figures = append(figures, tally.Mean())
		} else if peer.timing.Waiting >= lateAfter {
			figures = append(figures, peer.timing.Waiting)
		}
	}
	if c.compared = len(figures) > 0; c.compared {
		c.peers = w.typical(figures)
	}
	return c
}

// servesSlowly reports whether o's latency is its own fault, and not that of having more to do than its peers.
func (w *watcher) servesSlowly(o *observed, peers []*observed) bool {
	var figures []time.Duration
	for _, peer := range peers {
		if peer.pace.window.Count() > 0 {
			figures = append(figures, peer.pace.window.ServiceTime())
		}
	}
	return len(figures) > 0 && o.pace.window.ServiceTime() >= serviceFactor*w.typical(figures)
}

// judgePaces ends a window.
func (w *watcher) judgePaces(up []*observed) {
	var suspects []*observed
	for _, o := range up {
		judge := w.judgeSound
		if o.drive.Slow() != nil {
			judge = w.judgeSlow
		}
		if judge(o, up) {
			suspects = append(suspects, o)
		}
	}
	for _, o := range up {
		o.pace.window = device.Work{}
	}
	for _, o := range suspects {
		w.probe(o)
		for _, peer := range o.peers(up) {
			w.probe(peer)
		}
	}
}

// judgeSound judges a drive that isn't known to be slow, and reports whether the next window needs probes.
func (w *watcher) judgeSound(o *observed, up []*observed) (suspect bool) {
	if o.pace.window.Count() == 0 {
		return false
	}
	peers, now := o.peers(up), time.Now()
	for op := range device.Discard {
		c, bad := w.compare(o, peers, op), &o.pace.bad[op]
		switch {
		case o.pace.window.Ended[op].Count == 0:
		case c.own >= slowFloor && !c.compared:
			suspect = suspect || op == device.Read && len(peers) > 0
		case c.exceeds(slowFactor) && w.servesSlowly(o, peers):
			if now.Sub(bad.last) > longestPause {
				bad.windows = 0
			}
			if bad.windows, bad.last, suspect = bad.windows+1, now, true; bad.windows >= slowWindows {
				w.markSlow(o, up, c.own, c.peers)
			}
		default:
			bad.windows = 0
		}
	}
	return suspect
}

// judgeSlow keeps a slow drive's figures fresh, and takes it back once it has recovered.
func (w *watcher) judgeSlow(o *observed, up []*observed) (suspect bool) {
	peers := o.peers(up)
	var worst comparison
	for op := range device.Discard {
		if c := w.compare(o, peers, op); c.compared && c.exceeds(slowFactor/2.0) && c.own > worst.own {
			worst = c
		}
	}
	if (o.drive.late.Load() || o.timing.Silent >= spinUp) && o.timing.Waiting > worst.own {
		worst = comparison{o.timing.Waiting, o.wait.best, true}
	}
	if worst.compared {
		o.pace.sound = 0
		w.pool.setSlow(o, &Slowness{Latency: worst.own, Peers: worst.peers})
	} else if o.pace.window.Count() > 0 {
		o.pace.sound++
	}
	if o.pace.sound < soundWindows<<o.pace.relapses {
		return true
	}
	o.pace.bad, o.pace.recovered = [device.Discard]row{}, time.Now()
	w.pool.setSlow(o, nil)
	w.pool.log.Info("drive is no longer slow", "drive", o.drive.uuid.String(), "path", o.drive.Path())
	return false
}

// markSlow has the pool avoid a drive, unless as many of its class are slow as parity could stand in for.
func (w *watcher) markSlow(o *observed, up []*observed, latency, peers time.Duration) {
	slow := 0
	for _, other := range up {
		if other.drive.class == o.drive.class && other.drive.Slow() != nil {
			slow++
		}
	}
	if o.drive.Slow() == nil && slow < max(1, w.pool.Covered()) {
		w.nameSlow(o, latency, peers)
	}
}

func (w *watcher) nameSlow(o *observed, latency, peers time.Duration) {
	if o.pace.sound = 0; time.Since(o.pace.recovered) < relapsePeriod {
		o.pace.relapses = min(o.pace.relapses+1, maxRelapses)
	} else {
		o.pace.relapses = 0
	}
	w.pool.setSlow(o, &Slowness{Latency: latency, Peers: peers})
	w.pool.log.Warn("drive is slow, and is avoided until it recovers", "drive", o.drive.uuid.String(), "path", o.drive.Path(), "latency", latency, "peers", peers)
}

// setSlow publishes a drive's slowness, and fills in since when it has lasted.
func (p *Pool) setSlow(o *observed, slow *Slowness) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if o.drive.Device() != o.device {
		return
	}
	before := o.drive.Slow()
	if slow != nil {
		if slow.Since = p.now(); before != nil {
			slow.Since = before.Since
		}
	}
	o.drive.update(func(s *status) { s.slow = slow })
	if (before == nil) != (slow == nil) {
		p.announce()
	}
}
