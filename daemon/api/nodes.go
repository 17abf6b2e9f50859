package api

// The routes that change a grid's nodes. Each may be repeated. A single machine refuses them.
const (
	RouteNodeDrain  = "POST /api/v1/nodes/drain"    // NodeName → NodeChange
	RouteNodeRemove = "POST /api/v1/nodes/remove"   // NodeName → NodeChange
	RouteNodeKeep   = "POST /api/v1/nodes/keep"     // NodeName → NodeChange; calls off either
	RouteMoveHead   = "POST /api/v1/grid/move-head" // NodeName → MovedHead
)

// The states of a node that answers, besides online.
const (
	NodeStopping = "stopping" // it has been told to stop, and is answering its last clients
	NodeDraining = "draining" // its data is moving to the others
	NodeDrained  = "drained"  // it holds no data, and is still a member
	NodeRemoving = "removing" // it leaves the grid once it holds no data
	// NodeRemoved appears only in a NodeChange, since such a node isn't listed.
	NodeRemoved = "removed"
)

// NodeName names a node.
type NodeName struct {
	Node string `json:"node"`
}

// Departure is how far the draining or the removal of a node has come.
type Departure struct {
	State     string `json:"state"`      // draining, drained or removing
	LeftBytes int64  `json:"left_bytes"` // of the shards on its drives
	// HeldUp says what keeps it from going on. It is tried again and again.
	HeldUp string `json:"held_up,omitempty"`
}

// NodeChange is where a node stands after it was drained, removed or kept.
type NodeChange struct {
	Node string `json:"node"`
	Departure
	// Warning says what the grid will no longer survive, if anything.
	Warning string `json:"warning,omitempty"`
}

// MovedHead is the outcome of moving the head.
type MovedHead struct {
	From string `json:"from"`
	Head string `json:"head"`
	Term uint64 `json:"term"`
}
