package sim

import "github.com/basaltstore/basalt/disk/device"

// Allocated implements [device.Sparse].
func (h *handle) Allocated() (extents []device.Extent) {
	for _, written := range h.drive.Written() {
		if written.Length = min(written.Length, h.size-written.Offset); written.Length > 0 {
			extents = append(extents, device.Extent(written))
		}
	}
	return extents
}
