package metrics

import (
	"slices"

	"github.com/basaltstore/basalt/daemon/api"
)

// clients has no series for each client, as there may be a thousand.
func (s series) clients(status api.Status) {
	sessions := slices.Clone(status.NodeSessions)
	for _, client := range status.Clients {
		sessions = append(sessions, client.Sessions...)
	}
	byState := map[string]int{}
	for _, session := range sessions {
		byState[session.State]++
	}
	s.put("mount_clients", "Other machines that have been admitted to mount.", float64(len(status.Clients)))
	for state, count := range byState {
		s.with("state", state).put("mount_sessions", "Mounts of clients and of a grid's nodes.", float64(count))
	}
}
