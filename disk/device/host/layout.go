package host

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/ioctl"
)

const (
	// maxExtents bounds the list that Allocated returns. The last extent then covers the rest of the drive.
	maxExtents = 4096
	// maxPartition is the highest number that the kernel gives a partition.
	maxPartition = 255
)

// Allocated implements [device.Sparse]. Whatever the kernel can't vouch for counts as written.
func (d *drive) Allocated() (extents []device.Extent) {
	offset := int64(0)
	for d.isImage && offset < d.size && len(extents) < maxExtents-1 {
		start, err := unix.Seek(d.fd, offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && start >= d.size {
			return extents
		}
		end, holeErr := unix.Seek(d.fd, start, unix.SEEK_HOLE)
		if err != nil || holeErr != nil || end <= start {
			break
		}
		start &^= device.BlockSize - 1
		offset = min((end+device.BlockSize-1)&^(device.BlockSize-1), d.size)
		extents = append(extents, device.Extent{Offset: start, Length: offset - start})
	}
	if offset < d.size {
		extents = append(extents, device.Extent{Offset: offset, Length: d.size - offset})
	}
	return extents
}

// DropPartitions implements [device.Partitioned]. It deletes them one by one, because
// BLKRRPART is refused for a device whose partitions were added by hand.
func (d *drive) DropPartitions() error {
	for number := 1; number <= maxPartition && !d.isImage; number++ {
		switch err := ioctl.DeletePartition(d.fd, number); {
		case err == nil, errors.Is(err, unix.ENXIO): // there is no such partition
		case errors.Is(err, unix.EBUSY):
			return fmt.Errorf("%w: a program has partition %d of %s open", device.ErrBusy, number, d.path)
		case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOTTY): // the device is itself a partition, or can have none
			return nil
		case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM): // the request needs CAP_SYS_ADMIN, which using a drive doesn't
			return nil
		default:
			return fmt.Errorf("drop partition %d of %s: %w", number, d.path, err)
		}
	}
	return nil
}
