package monitor

import "testing"

func TestOnlyADriveThatHasJustComeIsTriedAndOnlyAFewTimes(t *testing.T) {
	var a arrivals
	tries := func(present map[string]medium) (count int) {
		for range 2 * rejoinTries {
			if a.scan(present); a.tries["sda"] > 0 {
				count++
			}
		}
		return count
	}
	first := map[string]medium{"sda": {size: 100, sequence: "1"}}
	a.scan(first)
	a.settleAll()
	for _, step := range []struct {
		what    string
		present map[string]medium
		want    int
	}{
		{"there since the start", first, 0},
		{"pulled", nil, 0},
		{"plugged in again", first, rejoinTries},
		{"left where it is", first, 0},
		{"swapped between two looks", map[string]medium{"sda": {size: 100, sequence: "2"}}, rejoinTries},
	} {
		if got := tries(step.present); got != step.want {
			t.Errorf("a drive that is %s was tried %d times", step.what, got)
		}
	}
}
