package files

import (
	"context"

	"github.com/basaltstore/basalt/appliance/content"
)

// Lend is Read for a mount on another node of the grid, which reads the drives itself. It returns nil if Read must serve.
func (h *Handle) Lend(offset, length int64) *content.Lent {
	h.node.mu.RLock()
	defer h.node.mu.RUnlock()
	switch f := h.node.file; {
	case h.closed || f.remote != nil:
		return nil
	case f.draft != nil:
		return f.draft.Lend(context.Background(), offset, length)
	default:
		return f.base.Lend(context.Background(), offset, length)
	}
}
