package simulation

import "testing"

// These few seeds are for the race detector. test/simulation runs the rest.
func TestNothingAcknowledgedIsLost(t *testing.T) {
	for seed := uint64(1001); seed <= 1003; seed++ {
		if err := Run(t.Context(), seed, t.TempDir(), new(Events)); err != nil {
			t.Error(err)
		}
	}
}
