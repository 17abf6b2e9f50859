package pool

import (
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
)

// epochsPerChange is one for each of a drive's labels.
const epochsPerChange = 2

// Manifest returns what SetManifest last stored; in a new pool it is empty.
func (p *Pool) Manifest() []byte {
	p.labels.Lock()
	defer p.labels.Unlock()
	return p.manifest
}

// SetManifest keeps manifest, and returns once both labels of every live drive
// hold it. After a failure the drives may hold the old one or the new.
func (p *Pool) SetManifest(manifest []byte) error {
	return p.change(func() error { return p.keepManifest(manifest) })
}

func (p *Pool) keepManifest(manifest []byte) error {
	if len(manifest) > MaxManifest {
		return fmt.Errorf("the manifest has %d bytes, and the limit is %d", len(manifest), MaxManifest)
	}
	p.manifest = manifest
	return nil
}

// Upgrade raises the pool to FormatVersion, after which older programs refuse it.
// After a crash or a failure the pool has either version, and the call may be repeated.
func (p *Pool) Upgrade() error {
	return p.change(func() error {
		p.version.Store(FormatVersion)
		return nil
	})
}

// change applies an edit and writes it to the labels.
func (p *Pool) change(edit func() error) error { return p.changeWhile(p.Writable, edit) }

// changeWhile is change for as long as allowed returns nil.
func (p *Pool) changeWhile(allowed, edit func() error) error {
	p.labels.Lock()
	defer p.labels.Unlock()
	if err := allowed(); err != nil {
		return err
	}
	if err := p.edit(edit); err != nil {
		return err
	}
	return p.commitWhile(allowed)
}

func (p *Pool) edit(edit func() error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.statuses()
	err := edit()
	if !slices.Equal(before, p.statuses()) {
		p.announce()
	}
	return err
}

func (p *Pool) statuses() (all []*status) {
	for _, d := range p.Drives() {
		all = append(all, d.status.Load())
	}
	return all
}

// commit writes both labels of every live drive, and starts over whenever one
// fails. The caller holds p.labels.
func (p *Pool) commit() error { return p.commitWhile(p.Writable) }

func (p *Pool) commitWhile(allowed func() error) (err error) {
	if p.root != nil {
		return p.commitEpochs(epochsPerChange, allowed)
	}
	defer func() { p.unsettled = err != nil || p.Writable() != nil }()
	for {
		l, changes := p.describe()
		for target := p.Epoch() + epochsPerChange; p.Epoch() < target; p.unsettled = false {
			if err := allowed(); err != nil {
				return err
			}
			if !p.unsettled {
				p.epoch.Add(1)
			}
			if err := p.writeOlderLabels(l); err != nil {
				return err
			}
		}
		if p.changes.Load() == changes {
			p.recorded.Store(changes)
			return allowed()
		}
	}
}

// describe returns the label as it should be, and the number of changes that it tells of.
func (p *Pool) describe() (*label, uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := &label{
		labelHeader: labelHeader{Pool: p.id, RingSize: p.ringSize, NextID: p.nextID, Parity: uint16(p.Covered())},
		version:     p.version.Load(), grid: p.grid, manifest: p.manifest,
		raise: p.Parity() - p.Covered(), converting: p.converting, crowded: p.Crowded(),
	}
	for _, d := range p.Drives() {
		s := d.status.Load()
		l.members = append(l.members, member{
			memberHeader:  memberHeader{ID: d.id, UUID: d.uuid, Size: d.size, Flags: s.flags},
			memberTrailer: memberTrailer{Reached: d.reached},
			class:         d.class, path: s.path, node: d.node, site: d.site,
		})
	}
	return l, p.changes.Load()
}

// writeOlderLabels faults the drives that fail. But a full host is no reason to lose
// more drives than the pool can do without, and then it returns that failure instead.
//
// The whole labels go first, so that no abridged one is newer than them all.
func (p *Pool) writeOlderLabels(l *label) error {
	l.Epoch = p.Epoch()
	whole, abridged := p.sortForLabels(slices.DeleteFunc(slices.Clone(p.Drives()), func(d *Drive) bool { return !d.Up() }))
	encoded := l.encode()
	if err := p.writeLabels(whole, func(d *Drive) []byte { return addressTo(encoded, d.uuid) }); err != nil || len(abridged) == 0 {
		return err
	}
	return p.writeLabels(abridged, func(d *Drive) []byte { return l.abridge(d).encode() })
}

func (p *Pool) writeLabels(to []*Drive, labelOf func(*Drive) []byte) (err error) {
	var requests []device.Request
	var drives []*Drive
	for _, d := range to {
		if dev := d.Device(); dev != nil {
			requests = append(requests, device.Request{Device: dev, Op: device.WriteDurable, Offset: labelOffset(d.olderEnd, d.size), Data: labelOf(d)})
			drives = append(drives, d)
			d.olderEnd ^= 1
		}
	}
	_ = p.queue.Do(requests) // each drive has its own outcome
	var full []int
	for i, r := range requests {
		switch {
		case errors.Is(r.Err, device.ErrNoSpace):
			full = append(full, i)
		case r.Err != nil:
			drives[i].countFailure(r.Err)
			p.fault(drives[i], r.Device, r.Err)
		case p.InGrid():
			drives[i].reached = p.Epoch()
		}
	}
	for _, i := range full {
		if r := requests[i]; len(full) > p.Covered() || !p.faultIf(drives[i], r.Device, r.Err, p.canLose) {
			drives[i].olderEnd ^= 1 // the label that may be torn stays the one to write next
			err = r.Err
		}
	}
	return err
}

// ScrubLabels reads every label of the live drives, writes them all again if
// any is damaged or out of date, and returns the number of those.
func (p *Pool) ScrubLabels() (damaged int, err error) {
	p.labels.Lock()
	defer p.labels.Unlock()
	for _, d := range p.Drives() {
		dev := d.Device()
		for end := 0; end < 2 && dev != nil; end++ {
			l, err := readLabel(p.queue, dev, labelOffset(end, d.size))
			if device.Away(err) {
				p.fault(d, dev, err)
			}
			if d.Away() {
				break
			}
			if l == nil || l.Drive != d.uuid || !p.frozen && !p.halfway && l.Epoch+1 < p.Epoch() {
				d.CountDamage()
				damaged++
			}
		}
	}
	if damaged == 0 {
		return 0, nil
	}
	return damaged, p.commit()
}
