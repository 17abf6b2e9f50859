package monitor

import (
	"testing"

	"github.com/basaltstore/basalt/firmware-hooks/chassis"
)

func TestOnlyADriveThatHasJustComeIsTriedAndOnlyAFewTimes(t *testing.T) {
	var a arrivals
	tries := func(present map[string]chassis.Medium) (count int) {
		for range 2 * rejoinTries {
			if a.scan("one life", present); a.tries["sda"] > 0 {
				count++
			}
		}
		return count
	}
	first := map[string]chassis.Medium{"sda": {Size: 100, Sequence: "1"}}
	for _, step := range []struct {
		what    string
		present map[string]chassis.Medium
		want    int
	}{
		{"there since the start", first, 0},
		{"pulled", nil, 0},
		{"plugged in again", first, rejoinTries},
		{"left where it is", first, 0},
		{"swapped between two looks", map[string]chassis.Medium{"sda": {Size: 100, Sequence: "2"}}, rejoinTries},
	} {
		if got := tries(step.present); got != step.want {
			t.Errorf("a drive that is %s was tried %d times", step.what, got)
		}
	}
	if a.scan("after a reboot", first); len(a.tries) > 0 {
		t.Error("a drive that a node has started with counts as plugged in")
	}
}
