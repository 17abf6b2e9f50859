package pool

import (
	"errors"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/signature"
)

// Contents is what a look at a drive finds.
type Contents struct {
	Size int64
	// Holds names what erasing the drive would destroy, in words that follow
	// "holds". It is empty if Format would take the drive without force.
	Holds string
	// Blank is true if both ends of the drive are erased. One that isn't may hold something unrecognised.
	Blank bool
	// Pool and Drive are zero unless the drive has a label that this program reads.
	Pool, Drive UUID
}

// Inspect looks at a drive and changes nothing. For one that is in use, the
// queue must be of the kind that only observes.
func Inspect(queue device.Queue, path string) (Contents, error) {
	dev, err := queue.Open(path)
	if err != nil {
		return Contents{}, err
	}
	contents, err := inspect(queue, dev)
	if err == nil && contents.Holds == "" {
		contents.Blank, err = signature.Blank(queue, dev)
	}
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
		if len(seen.label.manifest) > 0 { // without one, its formatting was cut short
			contents.Holds = "the pool " + contents.Pool.String()
			return contents, nil
		}
	case !errors.Is(err, errNoLabel):
		return contents, err
	}
	contents.Holds, err = signature.Identify(queue, dev)
	return contents, err
}
