package signature

import (
	"bytes"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// A drive is read whole if no more than wholeBytes of it may have been written. Reading
// a large drive would take hours, so it is judged by its ends and by samples at even distances.
const (
	wholeBytes  = 1 << 30
	samples     = 256
	sampleBytes = 256 * kib
	readsAtOnce = 16
)

// releaseNote is all that the ends of a released drive hold. It starts the first block.
const releaseNote = "This drive has left a Basalt pool, and holds nothing that is needed.\n"

// Blank reports whether a drive holds only zeros, or only ones as erased flash may.
func Blank(queue device.Queue, drive device.Device) (bool, error) {
	e, err := readEnds(queue, drive)
	if err != nil {
		return false, err
	}
	filler := e.head[0]
	if !erased(e.head) || !filled(e.tail, filler) {
		return false, nil
	}
	extents := []device.Extent{{Length: drive.Size()}}
	if sparse, ok := drive.(device.Sparse); ok {
		extents = sparse.Allocated()
	}
	var space []byte
	for batch := range slices.Chunk(choosePieces(extents), readsAtOnce) {
		if space == nil {
			space = buffer.Aligned(len(batch) * sampleBytes)
		}
		requests := make([]device.Request, len(batch))
		for i, piece := range batch {
			requests[i] = device.Request{Device: drive, Op: device.Read, Offset: piece.Offset, Data: space[i*sampleBytes:][:piece.Length]}
		}
		if err := queue.Do(requests); err != nil {
			return false, err
		}
		if slices.ContainsFunc(requests, func(r device.Request) bool { return !filled(r.Data, filler) }) {
			return false, nil
		}
	}
	return true, nil
}

// choosePieces returns the parts of the extents to read, each of at most sampleBytes.
func choosePieces(extents []device.Extent) (pieces []device.Extent) {
	var total int64
	for _, extent := range extents {
		total += extent.Length
	}
	step := int64(sampleBytes)
	if total > wholeBytes {
		step = total / samples &^ (sampleBytes - 1)
	}
	for _, extent := range extents {
		for skip := int64(0); skip < extent.Length; skip += step {
			pieces = append(pieces, device.Extent{Offset: extent.Offset + skip, Length: min(sampleBytes, extent.Length-skip)})
		}
	}
	return pieces
}

// BlankStart reports whether the start of a drive is erased.
func BlankStart(queue device.Queue, drive device.Device) (bool, error) {
	e, err := readEnds(queue, drive)
	return err == nil && erased(e.head), err
}

// Release erases both ends of a drive whose contents are no longer needed, and leaves a note that says so.
// The note tells the old contents between the ends from someone's data, and the drive from a new one.
func Release(queue device.Queue, drive device.Device) error {
	requests, e := bothEnds(drive, device.WriteFlush)
	copy(e.head, releaseNote)
	return queue.Do(requests)
}

// Released reports whether both ends of a drive are as Release left them.
func Released(queue device.Queue, drive device.Device) (bool, error) {
	e, err := readEnds(queue, drive)
	if err != nil {
		return false, err
	}
	rest, noted := bytes.CutPrefix(e.head, []byte(releaseNote))
	return noted && filled(rest, 0) && filled(e.tail, 0), nil
}

func erased(b []byte) bool { return filled(b, 0) || filled(b, 0xff) }

func filled(b []byte, filler byte) bool { return bytes.Count(b, []byte{filler}) == len(b) }
