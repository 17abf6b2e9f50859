package standby

import (
	"cmp"
	"time"
)

// Timing holds the protocol's intervals, which both sides should agree on. Zero means the default.
type Timing struct {
	// Batch is how long the head gathers records before it sends them. The default is 100 ms.
	Batch time.Duration
	// Timeout is how long either side bears the other's silence. The default is 10 s.
	Timeout time.Duration
	// Retry is the pause before the head dials again. After each full copy that fails it
	// doubles, up to six times Timeout. The default is 500 ms.
	Retry time.Duration
	// SnapshotWait is how long a snapshot of the store waits for the standby's checkpoint. The default is 2 s.
	SnapshotWait time.Duration
}

func (t Timing) withDefaults() Timing {
	return Timing{
		Batch:        cmp.Or(t.Batch, 100*time.Millisecond),
		Timeout:      cmp.Or(t.Timeout, 10*time.Second),
		Retry:        cmp.Or(t.Retry, 500*time.Millisecond),
		SnapshotWait: cmp.Or(t.SnapshotWait, 2*time.Second),
	}
}
