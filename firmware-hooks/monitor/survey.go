package monitor

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/pool"
)

// survey does the checks that may wait for a file system or a drive, which a report must not.
func (m *Monitor) survey(ctx context.Context) {
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	var images imageFiles
	defer func() { images.close() }()
	for {
		images = m.faultDeleted(images)
		m.measureHosts()
		m.checkSpares(ctx)
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// measureHosts reads the room on the file systems that hold image files.
func (m *Monitor) measureHosts() {
	for _, drive := range m.Pool.Drives() {
		var host unix.Statfs_t
		var free *int64
		// A file system that doesn't know its size, as many under FUSE, reports no blocks.
		if node := m.member(drive).node; drive.Up() && node != nil && node.Mode().IsRegular() && unix.Statfs(drive.Path(), &host) == nil && host.Blocks > 0 {
			free = new(int64(host.Bavail) * host.Bsize)
		}
		m.change(drive, func(known *member) { known.hostFree = free })
	}
}

// errorCount tells a drive's recent errors from those that a scrub or a verification has since made good.
type errorCount struct {
	settled    int64
	scrubbed   time.Time // when the last scrub ended, as of settled
	unverified bool      // the drive was down or stale at the last look
}

// newErrors counts a member's errors since all of its shards were last checked.
func (m *Monitor) newErrors(drive *pool.Drive) (count int64) {
	var scrubbed time.Time
	if last := m.Pool.LastScrub(); last != nil {
		scrubbed = last.Finished
	}
	m.change(drive, func(known *member) {
		total, unverified := drive.Errors(), !drive.Up() || drive.Stale()
		if unverified || known.errors.unverified || scrubbed.After(known.errors.scrubbed) {
			known.errors = errorCount{total, scrubbed, unverified}
		}
		count = total - known.errors.settled
	})
	return count
}
