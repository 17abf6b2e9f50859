package pool

import (
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
)

// Manifest returns what SetManifest last stored; in a new pool it is empty.
func (p *Pool) Manifest() []byte {
	p.labels.Lock()
	defer p.labels.Unlock()
	return p.manifest
}

// SetManifest keeps manifest, and returns once both labels of every live drive
// hold it. After a failure the drives may hold the old one or the new.
func (p *Pool) SetManifest(manifest []byte) error {
	if len(manifest) > MaxManifest {
		return fmt.Errorf("the manifest has %d bytes, and the limit is %d", len(manifest), MaxManifest)
	}
	return p.change(func() error {
		p.manifest = manifest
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
	defer func() { p.unsettled = err != nil || p.Writable() != nil }()
	for {
		l, changes := p.describe()
		for target := p.Epoch() + 2; p.Epoch() < target; p.unsettled = false {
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
		labelHeader: labelHeader{Pool: p.id, RingSize: p.ringSize, NextID: p.nextID, Parity: uint16(p.parity)},
		manifest:    p.manifest,
	}
	for _, d := range p.Drives() {
		s := d.status.Load()
		l.members = append(l.members, member{memberHeader{ID: d.id, UUID: d.uuid, Size: d.size, Flags: s.flags}, d.class, s.path})
	}
	return l, p.changes.Load()
}

// writeOlderLabels faults the drives that fail. But a full host is no reason to lose
// more drives than the pool can do without, and then it returns that failure instead.
func (p *Pool) writeOlderLabels(l *label) (err error) {
	l.Epoch = p.Epoch()
	var requests []device.Request
	var drives []*Drive
	for _, d := range p.Drives() {
		if dev := d.Device(); dev != nil {
			l.Drive = d.uuid
			requests = append(requests, device.Request{Device: dev, Op: device.WriteDurable, Offset: labelOffset(d.olderEnd, d.size), Data: l.encode()})
			drives = append(drives, d)
			d.olderEnd ^= 1
		}
	}
	if p.queue.Do(requests) == nil {
		return nil
	}
	var full []int
	for i, r := range requests {
		if errors.Is(r.Err, device.ErrNoSpace) {
			full = append(full, i)
		} else if r.Err != nil {
			drives[i].errors.Add(1)
			p.fault(drives[i], r.Device, r.Err)
		}
	}
	for _, i := range full {
		if r := requests[i]; len(full) > p.parity || !p.faultIf(drives[i], r.Device, r.Err, p.canLose) {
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
			l, _ := readLabel(p.queue, dev, labelOffset(end, d.size))
			if l == nil || l.Drive != d.uuid || !p.frozen && l.Epoch+1 < p.Epoch() {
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
