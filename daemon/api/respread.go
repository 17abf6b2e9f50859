package api

// The routes of a respread, which gives the pool the parity of the configuration in force.
const (
	RouteRespread     = "POST /api/v1/respread"      // → Done
	RouteRespreadWait = "POST /api/v1/respread/wait" // → Respread, once it has ended
)

// Respread is what a respread did. Its bytes are raw.
type Respread struct {
	Parity      int   `json:"parity"`
	MovedChunks int64 `json:"moved_chunks"`
	MovedBytes  int64 `json:"moved_bytes"`
	// LeftChunks are safe, and stay as they are because no better stripe fits.
	LeftChunks int64 `json:"left_chunks"`
	LostChunks int64 `json:"lost_chunks"` // beyond repair
	// LessParityBytes lie under ILM placements that ask for less parity than the pool has.
	LessParityBytes int64 `json:"less_parity_bytes"`
	// UnsafeBytes is as in Status.
	UnsafeBytes int64 `json:"unsafe_bytes"`
}

// Crowded describes the node that had the whole pool before it became a grid, for as long as the grid can't lose it.
type Crowded struct {
	Node string `json:"node"`
	// Classes lists the classes of drives that no other node has.
	Classes []string `json:"classes"`
}
