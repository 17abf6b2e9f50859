package node

import (
	"testing"
	"time"
)

// settableClock has two times that a test moves. If lag is set, that much time passes during the next reading of the wall clock.
type settableClock struct {
	boot, lag time.Duration
	wall      time.Time
}

func (c *settableClock) pass(d time.Duration) { c.boot, c.wall = c.boot+d, c.wall.Add(d) }
func (c *settableClock) Boot() time.Duration  { return c.boot }

func (c *settableClock) Wall() time.Time {
	c.pass(c.lag)
	c.lag = 0
	return c.wall
}

func TestAHeadNoticesThatItsClockWasSet(t *testing.T) {
	for step, noticed := range map[time.Duration]bool{0: false, time.Second: false, time.Minute: true, -time.Minute: true} {
		clock := &settableClock{wall: time.Unix(1e9, 0)}
		booted := bootedAt(clock)
		clock.pass(time.Hour)
		clock.wall, clock.lag = clock.wall.Add(step), time.Minute
		if err := checkStep(booted, clock); (err != nil) != noticed {
			t.Errorf("after a step of %v: %v", step, err)
		}
	}
}
