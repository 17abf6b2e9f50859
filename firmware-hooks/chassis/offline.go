package chassis

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
)

// ErrOffline is why a member that the admin has taken out of service is down.
var ErrOffline = errors.New("the admin took it out of service")

func (c *Chassis) release(ctx context.Context, b bay) error {
	if reason, failing := c.predictsFailure(ctx, b.path); failing {
		return fault.Newf(fault.InvalidRequest, "%s predicts its failure (%s); replace it", b.Path, reason)
	}
	c.change(b.ID, func(b *bay) { b.barred = false })
	return nil
}

// Guard returns a queue that opens no member that is offline. A grid's new head opens
// every drive that it can, and would take one away from its updater.
func (c *Chassis) Guard(queue device.Queue) device.Queue { return guardedQueue{queue, c} }

type guardedQueue struct {
	device.Queue
	chassis *Chassis
}

func (q guardedQueue) Open(path string) (device.Device, error) {
	if q.chassis.bars(path) {
		return nil, ErrOffline
	}
	return q.Queue.Open(path)
}

// bars reports whether a path leads to a member that is offline. An updater may reset
// the drive, which can then come back under any name, so in the end its label decides.
func (c *Chassis) bars(path string) bool {
	barred := slices.DeleteFunc(c.all(), func(b bay) bool { return !b.barred })
	if len(barred) == 0 {
		return false
	}
	node, _ := os.Stat(path) // nil is the same as no file
	if slices.ContainsFunc(barred, func(b bay) bool { return b.path == path || b.seat != nil && os.SameFile(node, b.seat.node) }) {
		return true
	}
	contents, err := c.config.Inspect(path)
	return err == nil && slices.ContainsFunc(barred, func(b bay) bool { return b.ID == contents.Drive.String() })
}
