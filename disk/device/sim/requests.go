package sim

import (
	"fmt"
	"syscall"

	"github.com/basaltstore/basalt/disk/device"
)

// ErrPowerCut fails every request from a power cut to the restart. It is a device.ErrGone.
var ErrPowerCut = fmt.Errorf("%w: power cut", device.ErrGone)

func (h *handle) finish(r *device.Request, err error) {
	r.Finish(err)
	h.counters.Count(r)
	h.drive.counters.Count(r)
}

func (d *Drive) execute(r *device.Request) error {
	m := d.machine
	m.operations++
	if m.operations == m.cutAt {
		return d.interrupt(r)
	}
	if d.intercept != nil {
		if err := d.intercept(*r); err != nil {
			return err
		}
	}
	switch r.Op {
	case device.Read:
		return d.read(r)
	case device.Flush:
		return d.flush()
	case device.Discard:
		d.medium.discard(r.Offset/device.BlockSize, (r.Offset+r.Length)/device.BlockSize)
		return nil
	default:
		if err := d.write(r); err != nil || r.Op != device.WriteFlush {
			return err
		}
		return d.flush()
	}
}

// interrupt cuts the power during r. A write gets as far as the cache, so the crash may tear it.
func (d *Drive) interrupt(r *device.Request) error {
	if r.Op.Writes() {
		d.medium.write(r.Offset/device.BlockSize, split(r.Data))
	}
	d.machine.off = true
	d.machine.wakeStalled()
	return ErrPowerCut
}

func (d *Drive) happens(chance float64) bool {
	return chance > 0 && d.machine.random.Float64() < chance
}

func (d *Drive) flipBit(p []byte) {
	p[d.machine.random.IntN(len(p))] ^= 1 << d.machine.random.IntN(8)
}

// anyBlock reports whether test holds for one of the blocks of r's data.
func anyBlock(r *device.Request, test func(n int64) bool) bool {
	for at := 0; at < len(r.Data); at += device.BlockSize {
		if test((r.Offset + int64(at)) / device.BlockSize) {
			return true
		}
	}
	return false
}

func (d *Drive) read(r *device.Request) error {
	if d.happens(d.faults.FailRead) || anyBlock(r, func(n int64) bool { return d.unreadable[n] }) {
		clear(r.Data) // so that a caller who ignores the error doesn't find the right bytes by luck
		return syscall.EIO
	}
	d.medium.read(r.Data, r.Offset)
	if d.happens(d.faults.CorruptRead) {
		d.flipBit(r.Data)
	}
	return nil
}

func (d *Drive) write(r *device.Request) error {
	if d.hostFull && anyBlock(r, func(n int64) bool { return d.medium.block(n) == nil }) {
		return device.ErrNoSpace
	}
	first, blocks := r.Offset/device.BlockSize, split(r.Data)
	switch {
	case d.happens(d.faults.FailWrite):
		if n := d.machine.random.IntN(len(blocks) + 1); n > 0 {
			d.medium.write(first, blocks[:n])
		}
		return syscall.EIO
	case d.happens(d.faults.DropWrite):
		return nil
	case d.happens(d.faults.MisdirectWrite):
		first = d.machine.random.Int64N(d.size/device.BlockSize - int64(len(blocks)) + 1)
	case d.happens(d.faults.CorruptWrite):
		damaged := append([]byte(nil), r.Data...)
		d.flipBit(damaged)
		blocks = split(damaged)
	}
	for i := range blocks {
		delete(d.unreadable, first+int64(i))
	}
	if r.Op == device.WriteDurable && !d.happens(d.faults.DropFlush) {
		d.medium.force(first, blocks)
	} else {
		d.medium.write(first, blocks)
	}
	return nil
}

func (d *Drive) flush() error {
	switch {
	case d.happens(d.faults.FailFlush):
		d.medium.loseCache(d.machine.random)
		return syscall.EIO
	case !d.happens(d.faults.DropFlush):
		d.medium.flush()
	}
	return nil
}
