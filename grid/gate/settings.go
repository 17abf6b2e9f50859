package gate

import (
	"cmp"
	"time"

	"golang.org/x/sys/unix"
)

// Timeouts are the durations that gates and heads go by. A zero field has its default.
type Timeouts struct {
	// Ping is the time between two pings of a node: 250 ms.
	Ping time.Duration
	// Silence is how long a node may send nothing before its drives fail: 1.5 s.
	Silence time.Duration
	// Lease is how long after it was sent an answered ping lets the head reveal results: 3 s.
	Lease time.Duration
	// LeaseWait is how long [Lease.Check] waits for a lease that has run out: 2 s.
	LeaseWait time.Duration
	// Connect bounds a probe, and the making of a session: 5 s.
	Connect time.Duration
	// Idle is how long a gate keeps a session that sends no ping: 10 s.
	Idle time.Duration
	// Release is how long a gate waits for the requests of a closed drive. Until they end, it answers ErrBusy: 2 s.
	Release time.Duration
	// Open bounds the opening of a drive, which may have to spin up, and the gate's other calls: 30 s.
	Open time.Duration
}

func (t Timeouts) withDefaults() Timeouts {
	return Timeouts{
		Ping:      cmp.Or(t.Ping, 250*time.Millisecond),
		Silence:   cmp.Or(t.Silence, 1500*time.Millisecond),
		Lease:     cmp.Or(t.Lease, 3*time.Second),
		LeaseWait: cmp.Or(t.LeaseWait, 2*time.Second),
		Connect:   cmp.Or(t.Connect, 5*time.Second),
		Idle:      cmp.Or(t.Idle, 10*time.Second),
		Release:   cmp.Or(t.Release, 2*time.Second),
		Open:      cmp.Or(t.Open, 30*time.Second),
	}
}

// ticks returns how many ping intervals make up a duration. Silence is counted in ticks and not
// measured, so that a process which was paused doesn't wake to find that all its peers have timed out.
func (t Timeouts) ticks(d time.Duration) int { return max(2, int((d+t.Ping-1)/t.Ping)) }

// Clock tells a node's two times. Leases go by it, while timers run in real time.
type Clock interface {
	// Boot is a time that never jumps back, and that goes on while the machine is suspended.
	Boot() time.Duration
	// Wall is the time of day.
	Wall() time.Time
}

// SystemClock is this machine's Clock.
type SystemClock struct{}

// Boot reads CLOCK_BOOTTIME.
func (SystemClock) Boot() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("gate: the kernel has no CLOCK_BOOTTIME: " + err.Error())
	}
	return time.Duration(now.Nano())
}

// Wall returns the time of day.
func (SystemClock) Wall() time.Time { return time.Now() }

// Defects makes a gate break its promises, so that a test can prove that it would notice. Each loses data.
type Defects struct {
	// NoFence serves every term. Older sessions go on, and share their open drives with newer ones.
	NoFence bool
	// NoFlush answers Write and WriteFlush while the bytes are still in the drive's volatile cache.
	NoFlush bool
	// NoRecall has this node, as the head, use lent space again without telling the gates.
	NoRecall bool
}
