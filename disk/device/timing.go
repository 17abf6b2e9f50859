package device

import (
	"sync"
	"time"
)

// Tally sums up the requests of one operation that have ended.
type Tally struct {
	Count int
	Total time.Duration
}

// Mean is the time that one of the requests took, or zero if there were none.
func (t Tally) Mean() time.Duration { return t.Total / time.Duration(max(1, t.Count)) }

// Work is what a drive has done in a span of time.
type Work struct {
	// Ended has a tally for each operation. A WriteFlush counts as a Flush.
	Ended [Discard + 1]Tally
	// Busy is for how long the drive had at least one request.
	Busy time.Duration
}

// Add extends w by the span that follows it.
func (w *Work) Add(next Work) {
	for op, tally := range next.Ended {
		w.Ended[op].Count += tally.Count
		w.Ended[op].Total += tally.Total
	}
	w.Busy += next.Busy
}

// Count is the number of requests that ended.
func (w *Work) Count() (n int) {
	for _, tally := range w.Ended {
		n += tally.Count
	}
	return n
}

// ServiceTime is the busy time for each request. Unlike a latency, it doesn't grow with the length of the queue.
func (w *Work) ServiceTime() time.Duration { return w.Busy / time.Duration(max(1, w.Count())) }

// Timing says how promptly a drive answers.
type Timing struct {
	// Work and Longest cover the requests that ended since the last Timing was taken.
	Work
	Longest time.Duration

	// The other fields are zero unless a request is under way.

	// Waiting is the age of the oldest request.
	Waiting time.Duration
	// Silent is the part of Waiting that has passed since the drive's last answer.
	Silent time.Duration
	// Overtaken is how much later than the oldest request one began that has already ended.
	Overtaken time.Duration
	// Rested is how long a drive that can spin down had been idle before it became busy.
	Rested time.Duration
	// Unheard means that the oldest request may have ended, and this process can't tell at present.
	Unheard bool
}

// Stopwatch times one request. Owner is for the queue, to find its way back to the request.
type Stopwatch[T any] struct {
	Owner          T
	began          time.Duration
	earlier, later *Stopwatch[T]
}

// Meter gathers the Timing of one drive for a Queue. It is safe for concurrent
// use, and allocates nothing. Its instants count from its first request.
type Meter[T any] struct {
	mu             sync.Mutex
	origin         time.Time
	oldest, newest *Stopwatch[T]
	timing         Timing
	accounted      time.Duration // up to which timing.Busy is counted
	answered       time.Duration // when the last request ended
	latestAnswered time.Duration // the latest beginning of a request that has ended
	rested         time.Duration
}

// tick returns the present instant, and counts the busy time up to it.
func (m *Meter[T]) tick() time.Duration {
	now := time.Since(m.origin)
	if m.oldest != nil {
		m.timing.Busy += now - m.accounted
	}
	m.accounted = now
	return now
}

// Begin notes that a request has gone to the drive.
func (m *Meter[T]) Begin(s *Stopwatch[T]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.origin.IsZero() {
		m.origin = time.Now()
	}
	s.began, s.earlier, s.later = m.tick(), m.newest, nil
	if m.newest == nil {
		m.oldest, m.rested = s, s.began-m.answered
	} else {
		m.newest.later = s
	}
	m.newest = s
}

// End notes the drive's answer to a request that has begun.
func (m *Meter[T]) End(s *Stopwatch[T], op Op) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.answered, m.latestAnswered = m.tick(), max(m.latestAnswered, s.began)
	if op == WriteFlush {
		op = Flush
	}
	took := m.answered - s.began
	m.timing.Ended[op].Count++
	m.timing.Ended[op].Total += took
	m.timing.Longest = max(m.timing.Longest, took)
	if s.earlier == nil {
		m.oldest = s.later
	} else {
		s.earlier.later = s.later
	}
	if s.later == nil {
		m.newest = s.earlier
	} else {
		s.later.earlier = s.earlier
	}
	s.earlier, s.later = nil, nil
}

// Take returns the Timing and starts the next. If a request is under way, it
// also returns the Owner of the oldest, which may end at any moment.
func (m *Meter[T]) Take() (t Timing, oldest T) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.tick()
	t, m.timing = m.timing, Timing{}
	if s := m.oldest; s != nil {
		t.Waiting, t.Silent = now-s.began, now-max(s.began, m.answered)
		t.Overtaken, t.Rested, oldest = max(0, m.latestAnswered-s.began), m.rested, s.Owner
	}
	return t, oldest
}
