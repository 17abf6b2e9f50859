package pool

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/signature"
)

// shortestUUID is how much of a UUID Find wants.
const shortestUUID = 4

func (p *Pool) byUUID(id UUID) *Drive {
	for _, d := range p.Drives() {
		if d.uuid == id {
			return d
		}
	}
	return nil
}

// Find returns the member that an admin means by a path, or by a UUID or the start of one.
func (p *Pool) Find(name string) (*Drive, error) {
	var found []*Drive
	for _, d := range p.Drives() {
		if d.Path() == name || len(name) >= shortestUUID && strings.HasPrefix(d.uuid.String(), strings.ToLower(name)) {
			found = append(found, d)
		}
	}
	switch len(found) {
	case 0:
		return nil, fmt.Errorf("%w: %s", ErrNoSuchDrive, name)
	case 1:
		return found[0], nil
	}
	return nil, fmt.Errorf("%s could be %s or %s: give the id", name, found[0], found[1])
}

// Add erases a drive and makes it a member. The pool remembers its path, and
// looks there until the drive is among the paths given to Open. It works in a
// pool that is read-only only because no more than parity drives are left.
func (p *Pool) Add(drive NewDrive, intake Intake) (*Drive, error) {
	if err := p.growable(); err != nil {
		return nil, err
	}
	at, err := p.locate(drive.Path)
	if err != nil {
		return nil, err
	}
	dev, err := p.claim(drive, intake)
	if err != nil {
		return nil, err
	}
	if err = p.checkSize(dev.Path(), dev.Size()); err == nil {
		err = dropPartitions(dev)
	}
	if err == nil {
		err = signature.Erase(p.queue, dev)
	}
	id := newUUID()
	if err == nil {
		err = p.brand(dev, id)
	}
	var d *Drive
	if err == nil {
		err = p.changeWhile(p.growable, func() error {
			if limit := driveLimit(p.Version()); len(p.Drives()) >= limit {
				return fmt.Errorf("the pool has %d drives, which is the limit of its format", limit)
			}
			p.changes.Add(1)
			m := at.member(id, dev, drive.Class)
			m.path, m.Flags = dev.Path(), flagUnlisted
			d = p.enrol(dev, m)
			return nil
		})
	}
	switch {
	case d == nil:
		return nil, errors.Join(err, dev.Close())
	case err == nil && !d.Up():
		return nil, errors.Join(fmt.Errorf("label %s: %s", drive.Path, d.Reason()), p.Remove(d.id))
	case err != nil:
		return nil, err
	}
	p.log.Info("drive added", "drive", d.uuid.String(), "path", drive.Path, "class", d.class)
	return d, nil
}

// brand lets a drive be recognized before any label lists it, so that a crash
// while it joins can't leave a missing member. The label has epoch zero, which
// never wins, and lies at the end that is written second.
func (p *Pool) brand(dev device.Device, id UUID) error {
	p.labels.Lock()
	l, _ := p.describe()
	p.labels.Unlock()
	l.Drive = id
	return p.queue.Do([]device.Request{{Device: dev, Op: device.WriteDurable, Offset: labelOffset(1, dev.Size()), Data: l.encode()}})
}

// Rejoin brings up the member that is down and whose label is at path. It comes
// back stale. A pool that had become read-only by losing it takes writes again.
func (p *Pool) Rejoin(path string) (*Drive, error) {
	dev, err := p.queue.Open(path)
	if err != nil {
		return nil, err
	}
	seen, err := sight(p.queue, dev) // without the labels' lock, as the drive may hang
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), dev.Close())
	}
	return p.rejoin(seen)
}

// rejoin takes over a drive whose labels have been read.
func (p *Pool) rejoin(seen sighting) (*Drive, error) {
	if p.root != nil {
		arrivals, err := p.admit([]sighting{seen})
		if len(arrivals.Refused) > 0 {
			return nil, fmt.Errorf("%s: %w", arrivals.Refused[0].Path, arrivals.Refused[0].Err)
		}
		if len(arrivals.Returned)+len(arrivals.Empty) == 0 {
			return nil, err
		}
		return p.byUUID(seen.label.Drive), err
	}
	p.labels.Lock()
	defer p.labels.Unlock()
	var d *Drive
	path := seen.device.Path()
	err := p.edit(func() (err error) {
		d, err = p.readmit(seen)
		return err
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), seen.device.Close())
	}
	p.log.Info("drive is back", "drive", d.uuid.String(), "path", path)
	if p.Writable() != nil {
		return d, nil
	}
	return d, p.commit()
}

func (p *Pool) readmit(seen sighting) (*Drive, error) {
	d := p.byUUID(seen.label.Drive)
	switch {
	case p.closed:
		return nil, p.Writable()
	case d == nil:
		return nil, ErrNoSuchDrive
	case d.Up():
		return nil, fmt.Errorf("it is a copy of %s", d)
	case seen.label.Epoch > p.Epoch()+1:
		return nil, errors.New("it is newer than the drives that the pool was opened on: restart with all drives connected")
	}
	if err := d.fits(seen); err != nil {
		return nil, err
	}
	// The drive may hold the label of a change that a crash cut short.
	if seen.label.Epoch > p.Epoch() {
		p.epoch.Store(seen.label.Epoch)
		p.unsettled = true
	}
	moved := seen.device.Path() != d.Path()
	p.changes.Add(1)
	d.attach(seen, true)
	if moved {
		d.update(func(s *status) { s.flags |= flagUnlisted })
	}
	return d, nil
}

// SetDraining marks a member as one to be emptied, or takes that back. It takes no new shards meanwhile.
func (p *Pool) SetDraining(id DriveID, draining bool) error {
	return p.changeMember(id, func(d *Drive) error {
		if !draining {
			d.update(func(s *status) { s.flags &^= flagDraining })
			return nil
		}
		if err := p.canSpare(d); err != nil {
			return err
		}
		d.update(func(s *status) { s.flags |= flagDraining })
		return nil
	})
}

// canSpare fails if the journal could not be written with full parity without d.
func (p *Pool) canSpare(d *Drive) error {
	if p.InGrid() && d.class == p.journal && p.widthWithout(d) <= p.Parity() {
		return fmt.Errorf("%w: without %s its class can't hold %d shards with at most %d on a node", ErrTooFewDrives, d, p.Parity()+1, p.Parity())
	}
	others := 0
	for _, other := range p.Drives() {
		if other != d && other.Accepts() && other.class == d.class {
			others++
		}
	}
	if others <= p.Parity() && d.class == p.journal {
		return fmt.Errorf("%w: without %s its class has %d, and parity %d needs %d", ErrTooFewDrives, d, others, p.Parity(), p.Parity()+1)
	}
	return nil
}

// MarkVerified records that every shard on a stale member has been checked or rewritten.
func (p *Pool) MarkVerified(id DriveID) error {
	return p.changeMember(id, func(d *Drive) error {
		if !d.Up() {
			return fmt.Errorf("%s is down: %s", d, d.Reason())
		}
		d.update(func(s *status) { s.flags &^= flagStale })
		return nil
	})
}

// Vacate records that nothing needs a member that is down any more. It stays
// listed, but no longer counts against parity.
func (p *Pool) Vacate(id DriveID) error {
	return p.changeMember(id, func(d *Drive) error {
		if d.Up() {
			return fmt.Errorf("%s is up", d)
		}
		d.update(func(s *status) { s.flags |= flagVacated })
		return nil
	})
}

// Remove takes a member out of the pool for good, and erases its labels if it
// is up. Whatever is still on it is lost.
func (p *Pool) Remove(id DriveID) error {
	var gone *Drive
	err := p.changeMember(id, func(d *Drive) error {
		if err := p.canSpare(d); err != nil {
			return err
		}
		gone = d
		p.drives.Store(new(slices.DeleteFunc(slices.Clone(p.Drives()), func(other *Drive) bool { return other == d })))
		return nil
	})
	if gone == nil {
		return err
	}
	p.mu.Lock()
	dev := gone.Device()
	gone.update(func(s *status) { s.device, s.reason = nil, "removed" })
	p.mu.Unlock()
	if dev != nil {
		if err == nil {
			_ = signature.Release(p.queue, dev) // if its labels stay, the members' newer ones disown it
		}
		err = errors.Join(err, closeDevice(dev))
	}
	p.log.Info("drive removed", "drive", gone.uuid.String(), "path", gone.Path())
	return err
}

func (p *Pool) changeMember(id DriveID, edit func(*Drive) error) error {
	return p.change(func() error {
		d := p.Drive(id)
		if d == nil {
			return fmt.Errorf("%w: number %d", ErrNoSuchDrive, id)
		}
		return edit(d)
	})
}
