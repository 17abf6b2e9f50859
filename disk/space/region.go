package space

import (
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// RegionSize is the span of a drive that one region record describes.
	// Regions are counted from the drive's first byte. It is part of the format.
	RegionSize = 32 << 20

	block        = device.BlockSize
	regionBlocks = RegionSize / block
)

// ErrInconsistent reports space that is owned twice, freed twice or outside its drive.
var ErrInconsistent = errors.New("the free map is inconsistent")

// Extent is a row of whole blocks on a drive, inside one region. Both fields are in bytes.
type Extent struct{ Offset, Length int64 }

// Region returns the index of the region that holds e.
func (e Extent) Region() int64 { return e.Offset / RegionSize }

// Valid reports whether e is whole blocks, at least one, inside one region.
func (e Extent) Valid() bool {
	return e.Offset >= 0 && e.Length > 0 && (e.Offset|e.Length)%block == 0 && e.Length <= RegionSize-e.Offset%RegionSize
}

func (e Extent) String() string { return fmt.Sprintf("%d bytes at %d", e.Length, e.Offset) }

func (e Extent) run() run {
	return run{uint16(e.Offset % RegionSize / block), uint16(e.Length / block)}
}

func (r run) extent(region int64) Extent {
	return Extent{region*RegionSize + int64(r.start)*block, int64(r.length) * block}
}

// A region record lists the committed extents of one region. An empty record
// lists none, and need not be stored.

// Mark returns the record of e's region with e added.
func Mark(record []byte, e Extent) ([]byte, error) {
	var scratch [128]run
	set, ok := decodeRuns(scratch[:0], record)
	if !ok || !e.Valid() || !set.add(e.run()) {
		return nil, fmt.Errorf("%w: %v can't be marked as used", ErrInconsistent, e)
	}
	return set.appendTo(make([]byte, 0, len(record)+4)), nil
}

// Unmark returns the record of e's region with e taken out.
func Unmark(record []byte, e Extent) ([]byte, error) {
	var scratch [128]run
	set, ok := decodeRuns(scratch[:0], record)
	if !ok || !e.Valid() || !set.remove(e.run()) {
		return nil, fmt.Errorf("%w: %v are not marked as used", ErrInconsistent, e)
	}
	return set.appendTo(make([]byte, 0, len(record)+4)), nil
}

// Marked returns the extents that a region's record lists, in order, with neighbours joined.
func Marked(region int64, record []byte) ([]Extent, error) {
	set, ok := decodeRuns(nil, record)
	if !ok {
		return nil, fmt.Errorf("%w: the record of region %d is malformed", ErrInconsistent, region)
	}
	extents := make([]Extent, len(set))
	for i, r := range set {
		extents[i] = r.extent(region)
	}
	return extents, nil
}
