package pool

import (
	"cmp"
	"errors"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/signature"
)

// unknownData is what a drive holds that is neither blank nor of a known kind.
const unknownData = "data of an unknown kind"

// Contents is what a look at a drive finds.
type Contents struct {
	Size int64
	// Holds names what erasing the drive would destroy, in words that follow
	// "holds". It is empty if Format would take the drive without force.
	Holds string
	// Blank is true if the drive has been erased or never written.
	Blank bool
	// Released is true if it was a pool that erased it, when the drive left.
	Released bool
	// Pool and Drive are zero unless the drive has a label that this program reads.
	Pool, Drive UUID
}

// Identity is what a drive's label says about the drive and its pool.
type Identity struct {
	Pool, Drive UUID
	Epoch       uint64
	Parity      int
	// Version is the pool's format, and Grid is zero unless the pool is a grid's.
	Version int
	Grid    UUID
	// Converting says that `grid init` has begun to turn the pool into a grid's, and that no head has opened it yet.
	Converting bool
	// Classes has the class of each member. It is nil if the pool's formatting was cut short.
	Classes map[UUID]string
}

// Identify reads only a drive's labels. The result is zero if it has none that this program reads.
// For a drive that is in use, the queue must be of the kind that only observes.
func Identify(queue device.Queue, path string) (Identity, error) {
	dev, err := queue.Open(path)
	if err != nil {
		return Identity{}, err
	}
	seen, err := sight(queue, dev)
	if errors.Is(err, errNoLabel) || errors.Is(err, ErrNewerFormat) {
		return Identity{}, dev.Close()
	} else if err != nil {
		return Identity{}, errors.Join(err, dev.Close())
	}
	l := seen.label
	identity := Identity{Pool: l.Pool, Drive: l.Drive, Epoch: l.Epoch, Parity: int(l.Parity) + l.raise, Version: int(l.version), Grid: l.grid, Converting: l.converting}
	if !l.unfinished() {
		identity.Classes = map[UUID]string{}
		for _, m := range l.members {
			identity.Classes[m.UUID] = m.class
		}
	}
	return identity, dev.Close()
}

// Inspect looks at a drive and changes nothing. For one that is in use, the
// queue must be of the kind that only observes.
func Inspect(queue device.Queue, path string) (Contents, error) {
	dev, err := queue.Open(path)
	if err != nil {
		return Contents{}, err
	}
	contents, err := inspect(queue, dev)
	return contents, errors.Join(err, dev.Close())
}

func inspect(queue device.Queue, dev device.Device) (Contents, error) {
	contents := Contents{Size: dev.Size()}
	seen, err := sight(queue, dev)
	switch {
	case errors.Is(err, ErrNewerFormat):
		contents.Holds = "a pool of a newer format"
		return contents, nil
	case err == nil:
		contents.Pool, contents.Drive = seen.label.Pool, seen.label.Drive
		if !seen.label.unfinished() {
			contents.Holds = "the pool " + contents.Pool.String()
			return contents, nil
		}
		contents.Holds, err = besideLabel(queue, dev)
		return contents, err
	case !errors.Is(err, errNoLabel):
		return contents, err
	}
	if contents.Holds, err = signature.Identify(queue, dev); err != nil || contents.Holds != "" {
		return contents, err
	}
	if contents.Released, err = signature.Released(queue, dev); err != nil || contents.Released {
		contents.Blank = contents.Released
		return contents, err
	}
	if contents.Blank, err = signature.Blank(queue, dev); err == nil && !contents.Blank {
		contents.Holds = unknownData
	}
	return contents, err
}

// besideLabel names what else a drive holds whose label is of no more use, or returns "".
// Whoever has taken such a drive over has usually left the second label standing.
func besideLabel(queue device.Queue, dev device.Device) (string, error) {
	if held, err := signature.Identify(queue, dev); err != nil || held != "" {
		return held, err
	}
	if _, err := readLabel(queue, dev, 0); !errors.Is(err, errNoLabel) {
		return "", err
	}
	if blank, err := signature.BlankStart(queue, dev); err != nil || blank {
		return "", err
	}
	return unknownData, nil
}

// dropPartitions makes the kernel forget the partitions of drives that are about to be erased.
// Otherwise their devices would remain, and a write to one would land in the pool.
func dropPartitions(devices ...device.Device) (err error) {
	for _, dev := range devices {
		if partitioned, ok := dev.(device.Partitioned); ok {
			err = cmp.Or(err, partitioned.DropPartitions())
		}
	}
	return err
}
