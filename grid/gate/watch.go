package gate

import (
	"fmt"
	"time"
)

// overdueTicks is for how many pings no report may come before the drives' timings count as unheard.
const overdueTicks = 2

// watcher decides when a node counts as silent. It counts ticks, of which a paused head has none.
type watcher struct {
	link     *remoteLink
	timeouts Timeouts

	received    uint64 // bytes, on all connections
	reports     uint64
	silentTicks int // without a byte
	mutedTicks  int // without a report
	flows       [lanes]struct{ toGate, toHead flow }
}

// flow is one direction of a connection.
type flow struct {
	sent, received uint64
	stuckTicks     int
}

// advance takes the present counts, and returns for how many ticks bytes have been under way and none has arrived.
func (f *flow) advance(sent, received uint64, excused bool) int {
	f.stuckTicks++
	if excused || received != f.received || received >= f.sent {
		f.stuckTicks = 0
	}
	f.sent, f.received = sent, received
	return f.stuckTicks
}

// watch pings the node until the link fails, or should.
func (l *remoteLink) watch() error {
	w := watcher{link: l, timeouts: l.queue.options.Timeouts}
	ticker := time.NewTicker(w.timeouts.Ping)
	defer ticker.Stop()
	for {
		l.control.post(frame{header: header{kind: kindPing, offset: int64(l.queue.options.Clock.Boot())}})
		select {
		case <-l.failed:
			return l.cause
		case <-ticker.C:
		}
		if err := w.tick(); err != nil {
			return err
		}
	}
}

func (w *watcher) tick() error {
	l, limit := w.link, w.timeouts.ticks(w.timeouts.Silence)
	// Any byte shows that the node lives, since on a full link the answers to pings may come late.
	var received uint64
	for _, c := range l.connections {
		received += c.received.Load()
	}
	w.silentTicks++
	if received != w.received {
		w.received, w.silentTicks = received, 0
	}
	if w.silentTicks >= limit {
		return fmt.Errorf("node %s has been silent for %v", l.node, w.timeouts.Silence)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reports == w.reports {
		w.mutedTicks++
		l.overdue = w.mutedTicks >= overdueTicks
		if w.mutedTicks >= 2*limit {
			return fmt.Errorf("node %s has answered no ping for %v", l.node, 2*w.timeouts.Silence)
		}
		return nil
	}
	w.reports, w.mutedTicks = l.reports, 0
	// A firewall or a bad route can stop one connection while the pings go through.
	for i := ringLane; i < lanes; i++ {
		c, gate, flows := l.connections[i], l.progress[i], &w.flows[i]
		if max(flows.toGate.advance(c.sent.Load(), gate.Received, gate.Starved), flows.toHead.advance(gate.Sent, c.received.Load(), false)) >= 2*limit {
			return fmt.Errorf("a connection to node %s has been stuck for %v", l.node, 2*w.timeouts.Silence)
		}
	}
	return nil
}
