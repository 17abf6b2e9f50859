package advice

import (
	"fmt"

	"github.com/basaltstore/basalt/daemon/api"
)

// whyUnspread is the reason for the health of a pool whose old data is less safe than its new, or "".
func whyUnspread(s api.Status) string {
	switch {
	case s.Crowded != nil:
		return fmt.Sprintf("the grid can't lose a node, as some data depends on %s alone", s.Crowded.Node)
	case s.TargetParity > s.Parity:
		return fmt.Sprintf("some data has parity %d, and not yet %d", s.Parity, s.TargetParity)
	case s.UnsafeBytes > 0:
		return "some data is less safe than new data would be"
	}
	return ""
}

// unspread is for data that a respread has yet to make safe. A grid with too few nodes for that has other advice.
func unspread(s api.Status) string {
	switch {
	case whyUnspread(s) == "", s.Crowded != nil && s.Grid != nil && len(domains(s.Grid)) == 1:
		return ""
	case s.Crowded != nil && len(s.Crowded.Classes) > 0:
		return fmt.Sprintf("Only %s has drives of the class %q, whose data would be lost with it. Give two other nodes drives of that class, or move the data with ILM and remove the drives.",
			s.Crowded.Node, s.Crowded.Classes[0])
	case s.TargetParity > s.Parity && s.Crowded == nil:
		return fmt.Sprintf("Count on parity %d until the respread has given all data parity %d. `basalt respread --wait` waits for that.", s.Parity, s.TargetParity)
	}
	return "Leave all nodes running until the respread has made all data safe against the loss of one. `basalt respread --wait` waits for that."
}

func otherParity(s api.Status) string {
	if s.Health == api.HealthUnavailable || s.ConfiguredParity == s.TargetParity {
		return ""
	}
	return fmt.Sprintf("pool.parity is %d, and the pool has parity %d. Run `basalt respread --wait` to change the pool, or set the key back.", s.ConfiguredParity, s.TargetParity)
}
