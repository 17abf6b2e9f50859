package pool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/signature"
)

const (
	mib         = 1 << 20
	minRingSize = 8 * mib
	maxRingSize = 32 * mib
	minDataSize = 8 * mib
)

// NewDrive is a drive to be taken into a pool.
type NewDrive struct {
	Path  string
	Class string // StandardClass if empty
}

func (d NewDrive) check() error {
	if len(d.Class) > maxClass {
		return fmt.Errorf("the class of %s has a name of over %d bytes", d.Path, maxClass)
	}
	return nil
}

// Intake says how drives are taken into a pool.
type Intake struct {
	// ImageSize is the size of the image file that is made where a path doesn't
	// exist. If it is zero, such a path is an error.
	ImageSize int64
	// Force allows drives that hold something to be erased.
	Force bool
}

// FormatOptions describe a new pool.
type FormatOptions struct {
	Intake
	Drives []NewDrive
	Parity int
	// RingSize is the room for the journal on each drive, in whole MiB. If it
	// is zero, it follows from the size of the smallest drive.
	RingSize int64
	// Version is the on-disk format. If it is zero, it is FormatVersion.
	Version int
}

// Format makes a pool of the drives. It writes to none unless all are fit.
func Format(queue device.Queue, options FormatOptions) error {
	if err := options.check(); err != nil {
		return err
	}
	if len(options.Drives) <= options.Parity {
		return fmt.Errorf("%w: parity %d needs at least %d, and there are %d", ErrTooFewDrives, options.Parity, options.Parity+1, len(options.Drives))
	}
	return blankPool(queue, options, UUID{}).format(options, Location{})
}

func blankPool(queue device.Queue, options FormatOptions, grid UUID) *Pool {
	return newPool(Options{Queue: queue}, &label{
		labelHeader: labelHeader{Pool: newUUID(), Parity: uint16(options.Parity), NextID: 1},
		version:     uint32(cmp.Or(options.Version, FormatVersion)), grid: grid,
	})
}

func (p *Pool) format(options FormatOptions, at Location) (err error) {
	devices, err := p.claimAll(options)
	defer func() {
		for _, dev := range devices {
			err = errors.Join(err, dev.Close())
		}
	}()
	if err != nil {
		return err
	}
	smallest := slices.MinFunc(devices, func(a, b device.Device) int { return cmp.Compare(a.Size(), b.Size()) })
	p.ringSize = cmp.Or(options.RingSize, min(max(smallest.Size()/128&^(mib-1), minRingSize), maxRingSize))
	if err := p.checkSize(smallest.Path(), smallest.Size()); err != nil {
		return err
	}
	if err := dropPartitions(devices...); err != nil {
		return err
	}
	for i, dev := range devices {
		if err := signature.Erase(p.queue, dev); err != nil {
			return err
		}
		p.enrol(dev, at.member(newUUID(), dev, options.Drives[i].Class))
	}
	if err := p.commit(); err != nil {
		return err
	}
	if _, lost := p.census(); len(lost) > 0 {
		return fmt.Errorf("label %s: %s", lost[0].Path(), lost[0].Reason())
	}
	return nil
}

func (o *FormatOptions) check() error {
	switch {
	case o.Parity < 0 || o.Parity > MaxParity:
		return fmt.Errorf("parity is %d, and must be from 0 to %d", o.Parity, MaxParity)
	case len(o.Drives) > driveLimit(o.Version):
		return fmt.Errorf("there are %d drives, and the limit is %d", len(o.Drives), driveLimit(o.Version))
	case o.Version < 0 || o.Version > FormatVersion:
		return fmt.Errorf("there is no format %d: the newest is %d", o.Version, FormatVersion)
	case o.RingSize < 0 || o.RingSize > maxRingSize || o.RingSize%mib != 0:
		return fmt.Errorf("the journal's ring must be whole MiB, up to %d", maxRingSize/mib)
	}
	return nil
}

// claimAll opens the drives, in their order, and reports all that are unfit.
// Images are created last, so that a refusal leaves none behind.
func (p *Pool) claimAll(options FormatOptions) ([]device.Device, error) {
	devices := make([]device.Device, len(options.Drives))
	var errs []error
	for _, intake := range []Intake{{Force: options.Force}, options.Intake} {
		for i, drive := range options.Drives {
			if devices[i] != nil {
				continue
			}
			var err error
			devices[i], err = p.claim(drive, intake)
			if toCreate := intake != options.Intake && errors.Is(err, fs.ErrNotExist); err != nil && !toCreate {
				errs = append(errs, err)
			}
		}
		if len(errs) > 0 {
			break
		}
	}
	return slices.DeleteFunc(devices, func(d device.Device) bool { return d == nil }), errors.Join(errs...)
}

// claim opens a drive that may be erased.
func (p *Pool) claim(drive NewDrive, intake Intake) (device.Device, error) {
	if err := drive.check(); err != nil {
		return nil, err
	}
	dev, err := p.queue.Open(drive.Path)
	if errors.Is(err, fs.ErrNotExist) && intake.ImageSize > 0 {
		if err = p.queue.Create(drive.Path, intake.ImageSize); err == nil {
			dev, err = p.queue.Open(drive.Path)
		}
	}
	if err != nil || intake.Force {
		return dev, err
	}
	held, err := p.holds(dev)
	if err == nil && held != "" {
		err = fmt.Errorf("%w: %s holds %s", ErrNotEmpty, drive.Path, held)
	}
	if err != nil {
		return nil, errors.Join(err, dev.Close())
	}
	return dev, nil
}

// holds names what erasing a drive would destroy, or returns "".
func (p *Pool) holds(dev device.Device) (string, error) {
	contents, err := inspect(p.queue, dev)
	if err != nil || contents.Pool != p.id {
		return contents.Holds, err
	}
	if d := p.byUUID(contents.Drive); d != nil && !d.Vacated() {
		return "a member of this pool, or a copy of one", nil
	}
	return besideLabel(p.queue, dev)
}

func (p *Pool) checkSize(path string, size int64) error {
	if least := 2*labelArea + p.ringSize + minDataSize; size < least {
		return fmt.Errorf("%s has %d bytes, and a drive of this pool needs %d MiB", path, size, least/mib)
	}
	return nil
}

// enrol makes dev a member under the next id, in memory.
func (p *Pool) enrol(dev device.Device, m member) *Drive {
	m.ID = p.nextID
	d := p.newDrive(m)
	d.update(func(s *status) { s.device = dev })
	p.nextID++
	p.drives.Store(new(append(slices.Clone(p.Drives()), d)))
	return d
}
