package trust

import (
	"fmt"
	"slices"
)

// Roster is the nodes of a grid as one machine knows them.
type Roster []Peer

// Admit fails unless the holder of a certificate is one of the nodes, by its name and its key. A machine that
// has been a node can sign any certificate, but it can't have the key of another.
func (r Roster) Admit(holder Holder) error {
	if holder.Role != RoleNode || !slices.ContainsFunc(r, func(p Peer) bool { return p.Name == holder.Name && p.Key == holder.Key }) {
		return fmt.Errorf("%.40s is not a member of the grid", holder.Name)
	}
	return nil
}
