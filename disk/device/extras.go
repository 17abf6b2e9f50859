package device

// Extent is a run of a drive's bytes.
type Extent struct{ Offset, Length int64 }

// Sparse is a Device that may know which of its bytes have never been written.
type Sparse interface {
	// Allocated returns, in order and in whole blocks, the extents outside which the drive reads as zeros.
	Allocated() []Extent
}

// Partitioned is a Device whose partitions the kernel may offer as devices of their own.
type Partitioned interface {
	// DropPartitions makes the kernel forget them, and writes nothing. It fails with ErrBusy if one is open.
	DropPartitions() error
}
