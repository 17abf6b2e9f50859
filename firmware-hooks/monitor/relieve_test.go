package monitor

import (
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
)

func TestASpareWaitsOnlyForADriveThatMayComeBack(t *testing.T) {
	for _, c := range []struct {
		state              pool.State
		mayReturn          bool
		rebuildAfter, want time.Duration
	}{
		{pool.Faulted, false, time.Hour, 0},
		{pool.Faulted, true, time.Hour, time.Minute},
		{pool.Faulted, true, time.Second, time.Second},
		{pool.Missing, false, time.Hour, time.Hour},
	} {
		if got := grace(c.state, c.mayReturn, c.rebuildAfter); got != c.want {
			t.Errorf("%+v waits %v", c, got)
		}
	}
}
