package chassis

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/firmware-hooks/enclosure"
	"github.com/basaltstore/basalt/firmware-hooks/hotplug"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

const sectorSize = 512 // the unit of sysfs, whatever the drive's

// seat is what a member's path led to when the pool opened it. It never changes.
type seat struct {
	term, opening uint64

	node   os.FileInfo // nil if the drive is known only by its path
	block  sysfs.Dir   // the device's folder; empty for an image file
	number sysfs.Number
	slot   *enclosure.Slot
	// image is a descriptor of an image file. Only that tells a file that was deleted
	// from one that was renamed, which is still a good drive.
	image *os.File
}

// close lets go of the image file, so that the room of a deleted one is freed. It may be called twice.
func (s *seat) close() {
	if s != nil && s.image != nil {
		_ = s.image.Close() // nothing is written through it
	}
}

// attach finds the hardware behind a drive that has come up, and returns the bay with it.
func (c *Chassis) attach(before bay, term uint64) bay {
	s, lost := &seat{term: term, opening: before.Opening}, ""
	var err error
	if s.node, err = os.Stat(before.path); err == nil && s.node.Mode().IsRegular() {
		s.image, err = os.OpenFile(before.path, unix.O_PATH, 0)
	}
	if errors.Is(err, fs.ErrNotExist) && !strings.HasPrefix(before.path, "/dev/") { // udev's links come and go
		lost = imageDeleted
	}
	var faultLit, locating bool
	if number, ok := sysfs.NumberOf(before.path); ok {
		if disk, ok := c.config.Sysfs.Disk(number); ok {
			s.number, s.block = number, c.config.Sysfs.Block(number)
			if slot, ok := enclosure.SlotOf(disk); ok {
				s.slot, faultLit, locating = &slot, slot.Lit(enclosure.Fault), slot.Lit(enclosure.Locate)
			}
		}
	}
	if before.faultLit && (s.slot == nil || *s.slot != *before.slot()) {
		c.light(*before.slot(), enclosure.Fault, false)
	}
	before.seat.close()
	defer nudge(c.poll)
	return c.change(before.ID, func(b *bay) {
		b.seat, b.lost, b.faultLit, b.locating, b.offline, b.barred = s, lost, faultLit, locating, false, false
	})
}

// lose asks for a member to be faulted, unless it has been opened anew since it was looked at.
func (c *Chassis) lose(seen bay, reason string) {
	c.change(seen.ID, func(b *bay) {
		if b.seat == seen.seat && b.lost == "" {
			b.lost = reason
			nudge(c.news)
		}
	})
}

// findPulled finds the members whose devices have gone or shrunk, without waiting for a request to fail.
func (c *Chassis) findPulled(removed func(sysfs.Number) bool) {
	for _, b := range c.all() {
		if !b.up() || b.seat == nil || b.seat.block == "" {
			continue
		}
		if removed(b.seat.number) || b.seat.block.Gone() {
			c.lose(b, "it was unplugged")
		} else if sectors, ok := b.seat.block.Number("size"); ok && int64(sectors+1)*sectorSize <= b.Size {
			c.lose(b, fmt.Sprintf("the device shrank to %d bytes", int64(sectors)*sectorSize))
		}
	}
}

func (c *Chassis) hearUevents(ctx context.Context) {
	listener, err := hotplug.Listen()
	if err == nil {
		defer listener.Close()
		defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	}
	for err == nil {
		var heard hotplug.Event
		if heard, err = listener.Next(); err == nil {
			c.findPulled(func(number sysfs.Number) bool { return heard == hotplug.Event{Action: hotplug.Removed, Device: number} })
			nudge(c.news)
		}
	}
	if ctx.Err() == nil {
		c.config.Log.Warn("no uevents; drives that come and go are found by polling", "error", err)
	}
}

func (c *Chassis) mediumAt(path string) (Medium, bool) {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return Medium{}, false
	}
	number, block := sysfs.NumberOf(path)
	if !block {
		return Medium{Inode: stat.Ino, Size: stat.Size}, true
	}
	folder := c.config.Sysfs.Block(number)
	sectors, _ := folder.Number("size")
	return Medium{stat.Ino, int64(sectors) * sectorSize, folder.Text("diskseq")}, true
}
