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

// FormatGrid is Format for the first node of a grid, whose drives may be fewer than parity needs. The queue
// and the paths are that node's own. It returns the pool's first root, which the caller must store.
func FormatGrid(queue device.Queue, grid UUID, at Location, options FormatOptions) (root []byte, epoch uint64, err error) {
	switch err := cmp.Or(options.check(), at.check()); {
	case err != nil:
		return nil, 0, err
	case grid == UUID{}:
		return nil, 0, errors.New("the grid has no id")
	case options.Parity == 0:
		return nil, 0, errors.New("a grid needs a parity of at least 1, or it could not lose a node")
	case options.Version != 0 && options.Version < gridVersion:
		return nil, 0, fmt.Errorf("a grid needs format %d or newer", gridVersion)
	case len(options.Drives) == 0:
		return nil, 0, fmt.Errorf("%w: a grid's first node needs at least one", ErrTooFewDrives)
	}
	p := blankPool(queue, options, grid)
	if err := p.format(options, at); err != nil {
		return nil, 0, err
	}
	l, _ := p.describe()
	l.Epoch = p.Epoch()
	return l.encodeRoot(), l.Epoch, nil
}

// Description is what a node must know of a grid's pool to prepare drives for it. It holds no secret.
type Description struct {
	Pool     UUID                `json:"pool"`
	Grid     UUID                `json:"grid"`
	Version  int                 `json:"version"`
	Parity   int                 `json:"parity"`
	RingSize int64               `json:"ring_size"`
	Members  []MemberDescription `json:"members"`
}

// MemberDescription says where one of a pool's drives belongs.
type MemberDescription struct {
	Drive UUID   `json:"drive"`
	Node  string `json:"node"`
	Site  string `json:"site"`
}

// Describe reads a root.
func Describe(root []byte) (Description, error) {
	l, err := decodeRoot(root)
	if err != nil {
		return Description{}, err
	}
	d := Description{Pool: l.Pool, Grid: l.grid, Version: int(l.version), Parity: int(l.Parity), RingSize: l.RingSize}
	for _, m := range l.members {
		d.Members = append(d.Members, MemberDescription{m.UUID, m.node, m.site})
	}
	return d, nil
}

// BrandOptions say which of a node's drives are to be prepared. The paths are the node's own.
type BrandOptions struct {
	Intake
	Location
	Drives []NewDrive
	// DryRun checks the drives, and neither writes to one nor creates an image.
	DryRun bool
}

// Brand erases a node's drives and labels them so that [Pool.Welcome] will enrol them. It writes to none unless all
// are fit, and returns the paths that it has prepared, or would have. It leaves alone, even with Force, the
// pool's members and the drives that it has prepared before.
func Brand(queue device.Queue, pool Description, options BrandOptions) (branded []string, err error) {
	if err := pool.admits(options.Location); err != nil {
		return nil, err
	}
	p := newPool(Options{Queue: queue}, pool.brand())
	fresh, err := p.checkForBrand(pool, options)
	if err != nil {
		return nil, err
	}
	for _, drive := range fresh {
		branded = append(branded, drive.Path)
	}
	if options.DryRun {
		return branded, nil
	}
	devices, err := p.claimAll(FormatOptions{Intake: options.Intake, Drives: fresh})
	defer func() {
		for _, dev := range devices {
			err = errors.Join(err, dev.Close())
		}
	}()
	if err == nil {
		err = dropPartitions(devices...)
	}
	for i := 0; err == nil && i < len(devices); i++ {
		l := pool.brand()
		l.Drive = newUUID()
		l.members = []member{options.member(l.Drive, devices[i], fresh[i].Class)}
		if err = signature.Erase(queue, devices[i]); err == nil {
			err = queue.Do([]device.Request{{Device: devices[i], Op: device.WriteFlush, Data: l.encode()}})
		}
	}
	return branded, err
}

func (d Description) admits(at Location) error {
	if d.Version > FormatVersion {
		return fmt.Errorf("%w: it is version %d, and this program knows %d", ErrNewerFormat, d.Version, FormatVersion)
	}
	if d.Version < gridVersion || d.Grid == (UUID{}) || d.RingSize <= 0 || d.RingSize > maxRingSize {
		return errors.New("the description of the grid's pool is malformed")
	}
	return at.check()
}

// brand returns the label of a newcomer, still without the drive. Its epoch is zero.
func (d Description) brand() *label {
	return &label{labelHeader: labelHeader{Pool: d.Pool, RingSize: d.RingSize, Parity: uint16(d.Parity)}, version: uint32(d.Version), grid: d.Grid}
}

// newcomer returns what Brand has said of the drive, or nil if its label is not from there.
func (s sighting) newcomer() *member {
	if s.label.Epoch != 0 {
		return nil
	}
	return s.label.member(s.label.Drive)
}

// checkForBrand returns the drives that need a brand, and reports all that are unfit.
func (p *Pool) checkForBrand(pool Description, options BrandOptions) (fresh []NewDrive, _ error) {
	var errs []error
	for i, drive := range options.Drives {
		switch keep, err := p.checkOneForBrand(pool, options, drive); {
		case slices.ContainsFunc(options.Drives[:i], func(other NewDrive) bool { return other.Path == drive.Path }):
			errs = append(errs, fmt.Errorf("%s is listed twice", drive.Path))
		case err != nil:
			errs = append(errs, err)
		case !keep:
			fresh = append(fresh, drive)
		}
	}
	if total := len(pool.Members) + len(fresh); total > MaxDrives {
		errs = append(errs, fmt.Errorf("the pool would have %d drives, and the limit is %d", total, MaxDrives))
	}
	return fresh, errors.Join(errs...)
}

// checkOneForBrand reports whether a drive is to be kept as it is, or why it can't be erased.
func (p *Pool) checkOneForBrand(pool Description, options BrandOptions, drive NewDrive) (keep bool, err error) {
	if err := drive.check(); err != nil {
		return false, err
	}
	dev, err := p.queue.Open(drive.Path)
	if errors.Is(err, fs.ErrNotExist) && options.ImageSize > 0 {
		return false, p.checkSize(drive.Path, options.ImageSize)
	} else if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, dev.Close()) }()
	if seen, err := sight(p.queue, dev); err == nil && seen.label.Pool == pool.Pool {
		if i := slices.IndexFunc(pool.Members, func(m MemberDescription) bool { return m.Drive == seen.label.Drive }); i >= 0 {
			if node := pool.Members[i].Node; node != options.Node {
				return false, fmt.Errorf("%w: %s is a member of the pool, and belongs in the node %s", ErrNotEmpty, drive.Path, node)
			}
			return true, nil
		}
		if m := seen.newcomer(); m != nil {
			return m.node == options.Node && m.site == options.Site && m.class == cmp.Or(drive.Class, StandardClass), nil
		}
		if m := seen.label.member(seen.label.Drive); m != nil && m.node == options.Node {
			return false, p.checkSize(drive.Path, dev.Size()) // the pool let it go while its node was away
		}
	}
	if !options.Force {
		contents, err := inspect(p.queue, dev)
		if err != nil {
			return false, err
		}
		if contents.Holds != "" {
			return false, fmt.Errorf("%w: %s holds %s", ErrNotEmpty, drive.Path, contents.Holds)
		}
	}
	return false, p.checkSize(drive.Path, dev.Size())
}
