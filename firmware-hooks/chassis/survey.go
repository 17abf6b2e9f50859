package chassis

import (
	"context"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/pause"
)

const imageDeleted = "its image file was deleted"

// survey does the checks that may wait for a file system or a drive, which a report must not.
func (c *Chassis) survey(ctx context.Context) {
	for ; ctx.Err() == nil; pause.For(ctx, LookInterval) {
		bays := c.all()
		for _, b := range bays {
			if b.up() && b.seat != nil && b.seat.image != nil {
				c.checkImage(b)
			}
		}
		if len(bays) > 0 { // until then, a member can't be told from a spare
			c.checkSpares(ctx)
		}
	}
}

// checkImage reads the room under an image file, and finds out whether it has been deleted. No request
// would ever fail on such a file, but all that it holds is gone when the daemon stops.
func (c *Chassis) checkImage(b bay) {
	// Some file systems on FUSE never count links.
	if info, err := b.seat.image.Stat(); err == nil && !linked(info) && linked(b.seat.node) {
		c.lose(b, imageDeleted)
	}
	var host unix.Statfs_t
	var free *int64
	// A file system that doesn't know its size, as many under FUSE, reports no blocks.
	if unix.Statfs(b.path, &host) == nil && host.Blocks > 0 {
		free = new(int64(host.Bavail) * host.Bsize)
	}
	c.change(b.ID, func(b *bay) { b.hostFree = free })
	if b.hostFree == nil && free != nil {
		nudge(c.news)
	}
}

func linked(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Nlink > 0
}
