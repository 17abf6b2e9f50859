package sim

import (
	"maps"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Faults are the chances, from 0 to 1, that a request goes wrong in each way.
type Faults struct {
	FailRead  float64
	FailWrite float64 // part of the write may land all the same
	FailFlush float64 // and part of the cache is lost, so a second flush proves nothing

	// The rest report success.

	CorruptRead    float64 // one bit flips on the way; the medium is intact
	CorruptWrite   float64 // one bit flips
	MisdirectWrite float64 // the write lands elsewhere on the drive
	DropWrite      float64
	DropFlush      float64 // the cache stays volatile, and so does a WriteDurable
}

// Drive holds the controls of one simulated drive. They work whether or not it is open.
type Drive struct {
	machine    *Machine
	size       int64
	medium     medium
	user       *handle
	faults     Faults
	intercept  func(device.Request) error
	unreadable map[int64]bool
	late       []cachedWrite // timed out, and still to land
	abandoned  []func()      // each ends a request that a stall holds and nobody waits for
	stalled    bool
	delay      func(device.Op) time.Duration
	busyUntil  time.Time // when the delayed requests will all have been served
	dead       bool
	hostFull   bool
	counters   device.Counters
}

// Image is a drive's contents at one moment. It shares memory with the drive.
type Image struct {
	size   int64
	blocks map[int64]*block
}

// Extent is a run of bytes on a drive.
type Extent struct{ Offset, Length int64 }

func (d *Drive) lock() (unlock func()) {
	d.machine.mu.Lock()
	return d.machine.mu.Unlock
}

// Size is the drive's length in bytes.
func (d *Drive) Size() int64 {
	defer d.lock()()
	return d.size
}

// Stats counts the drive's requests over all its openings.
func (d *Drive) Stats() device.Stats { return d.counters.Stats() }

// SetFaults replaces the drive's chances of failure.
func (d *Drive) SetFaults(faults Faults) {
	defer d.lock()()
	d.faults = faults
}

// Intercept shows each request to check before it runs; an error fails the
// request, which then has no effect. Check must not call the machine. Nil removes it.
func (d *Drive) Intercept(check func(device.Request) error) {
	defer d.lock()()
	d.intercept = check
}

// Corrupt durably changes every byte of a range, at any alignment.
func (d *Drive) Corrupt(offset, length int64) {
	defer d.lock()()
	d.medium.patch(offset, length, func(part []byte) {
		for i := range part {
			part[i] ^= byte(1 + d.machine.random.IntN(255))
		}
	})
}

// Poke durably stores p at any offset, behind the back of whoever has the drive open.
func (d *Drive) Poke(p []byte, offset int64) {
	defer d.lock()()
	d.medium.patch(offset, int64(len(p)), func(part []byte) { p = p[copy(part, p):] })
}

// Peek fills p from any offset, without faults and without counting.
func (d *Drive) Peek(p []byte, offset int64) {
	defer d.lock()()
	d.medium.read(p, offset)
}

// Written lists the extents that hold data, which is where damage is worth doing.
func (d *Drive) Written() []Extent {
	defer d.lock()()
	var extents []Extent
	for _, n := range d.medium.written() {
		if d.medium.block(n) == nil {
			continue
		}
		offset := n * device.BlockSize
		if last := len(extents) - 1; last >= 0 && extents[last].Offset+extents[last].Length == offset {
			extents[last].Length += device.BlockSize
		} else {
			extents = append(extents, Extent{offset, device.BlockSize})
		}
	}
	return extents
}

// MakeUnreadable fails reads of the blocks that a range touches, until they are written again.
func (d *Drive) MakeUnreadable(offset, length int64) {
	defer d.lock()()
	for n := offset / device.BlockSize; n*device.BlockSize < offset+length; n++ {
		d.unreadable[n] = true
	}
}

// SetHostFull makes writes to blocks that hold nothing yet fail with device.ErrNoSpace.
func (d *Drive) SetHostFull(full bool) {
	defer d.lock()()
	d.hostFull = full
}

// SetDelay makes the drive serve one request at a time, and take as long over each as delay
// says. That must not call the machine. With nil, requests take no time.
func (d *Drive) SetDelay(delay func(device.Op) time.Duration) {
	defer d.lock()()
	d.delay = delay
}

// Stall holds requests until Resume, or until they are abandoned.
func (d *Drive) Stall() {
	defer d.lock()()
	d.stalled = true
}

// Resume ends a stall. Writes that timed out land now.
func (d *Drive) Resume() {
	defer d.lock()()
	d.stalled = false
	d.landLateWrites()
	d.machine.wakeStalled()
}

// Die cuts the drive's power. It fails every request and can't be opened until Revive.
func (d *Drive) Die() {
	defer d.lock()()
	d.dead, d.user, d.late = true, nil, nil
	d.endAbandoned()
	d.medium.loseCache(d.machine.random)
	d.machine.wakeStalled()
}

// Revive lets a dead drive be opened again.
func (d *Drive) Revive() {
	defer d.lock()()
	d.dead = false
}

// Clone copies what a reader of the drive would see now.
func (d *Drive) Clone() Image {
	defer d.lock()()
	return d.image()
}

// Restore turns the drive back into an earlier copy, as when a stale drive returns.
func (d *Drive) Restore(image Image) {
	defer d.lock()()
	d.load(image)
}

func (d *Drive) image() Image { return Image{d.size, d.medium.contents()} }

func (d *Drive) load(image Image) {
	d.size, d.medium = image.size, newMedium()
	maps.Copy(d.medium.durable, image.blocks)
}

func (d *Drive) landLateWrites() {
	for _, w := range d.late {
		d.medium.write(w.first, w.blocks)
	}
	d.late = nil
	d.endAbandoned()
}

// endAbandoned ends the requests that the drive held after their callers had left.
func (d *Drive) endAbandoned() {
	for _, end := range d.abandoned {
		end()
	}
	d.abandoned = nil
}
