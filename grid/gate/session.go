package gate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// maxDrives bounds the drives of one node that are open, opening or not yet released.
	maxDrives = 1024
	// maxExtents bounds an answer about the allocated parts of a drive.
	maxExtents = 8192
)

// session is one head's use of a gate, whether over the network or in this process.
type session struct {
	gate *Gate
	id   sessionID
	term uint64
	// ctx ends with the session. Its cause is an ErrFenced or an ErrUnreachable.
	ctx    context.Context
	cancel context.CancelCauseFunc

	borrowed borrowed

	// Guarded by gate.mu.
	drives      map[uint32]*drive
	lastDrive   uint32 // numbers are never used twice, so a late request finds no drive
	connections [lanes]*connection
	leaseless   bool // its head has said goodbye, and that no lease is left
}

// err returns why the session has ended, or nil.
func (s *session) err() error {
	if s.ctx.Err() == nil {
		return nil
	}
	return context.Cause(s.ctx)
}

func (s *session) end(cause error) {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.endLocked(unreachable(cause))
}

func (s *session) endLocked(cause error) {
	if s.err() == nil {
		s.cancel(cause)
		delete(s.gate.sessions, s.id)
		s.closeDrivesLocked()
	}
}

func (s *session) closeDrivesLocked() []*drive {
	drives := slices.Collect(maps.Values(s.drives))
	clear(s.drives)
	for _, d := range drives {
		d.leaveLocked()
	}
	return drives
}

// ping notes that the head is about to be answered. A newer head learns of every ping that succeeds.
func (s *session) ping() error {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := s.err(); err != nil {
		return err
	}
	if !s.leaseless {
		g.heard = g.options.Clock.Boot()
		g.sign = g.heard
	}
	return nil
}

// goodbye ends the session of a head that has stopped revealing, once its drives are free.
func (s *session) goodbye(noLeaseLeft bool) {
	g := s.gate
	g.mu.Lock()
	if noLeaseLeft && s.err() == nil && g.latest == s.id {
		g.heard, s.leaseless = longAgo, true
	}
	drives := s.closeDrivesLocked()
	g.mu.Unlock()
	g.awaitRelease(drives)
	s.end(errClosed)
}

// report gathers the answer to a ping.
func (s *session) report() report {
	r := report{Timings: make(map[uint32]device.Timing), Borrowed: make(map[uint32]borrowing)}
	s.gate.mu.Lock()
	drives, connections := maps.Clone(s.drives), s.connections
	s.gate.mu.Unlock()
	for id, d := range drives {
		if timing := d.device.TakeTiming(); timing != (device.Timing{}) {
			r.Timings[id] = timing
		}
		if b := (borrowing{d.borrowed.Load() > 0, d.lent.Stats()}); b != (borrowing{}) {
			r.Borrowed[id] = b
		}
	}
	for l, c := range connections {
		if c != nil {
			r.Lanes[l] = progress{Sent: c.sent.Load(), Received: c.received.Load(), Starved: c.starved.Load()}
		}
	}
	return r
}

// drive returns an open drive by its number.
func (s *session) drive(id uint32) (*drive, error) {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if d := s.drives[id]; d != nil {
		return d, nil
	}
	if err := s.err(); err != nil {
		return nil, err
	}
	return nil, device.ErrGone
}

// closeDrive starts to close a drive, and returns it unless it wasn't open.
func (s *session) closeDrive(id uint32) *drive {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	d := s.drives[id]
	if d != nil {
		delete(s.drives, id)
		d.leaveLocked()
	}
	return d
}

// open opens and flushes a drive, once the requests of its last opening have ended.
func (s *session) open(path string) (uint32, *drive, error) {
	d, err := s.claim(path)
	if err != nil {
		return 0, nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	ctx, cancel := s.patience()
	defer cancel()
	select {
	case <-d.opened:
		err = d.openErr
	case <-ctx.Done():
		err = &fs.PathError{Op: "open", Path: path, Err: context.Cause(ctx)}
	}
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if ended := s.err(); ended != nil {
		err = ended
	}
	if err != nil {
		d.leaveLocked()
		return 0, nil, err
	}
	s.lastDrive++
	s.drives[s.lastDrive] = d
	return s.lastDrive, d, nil
}

// claim reserves a path, and starts to open it.
func (s *session) claim(path string) (*drive, error) {
	patience := time.NewTimer(s.gate.options.Timeouts.Release)
	defer patience.Stop()
	for {
		d, claimed, err := s.tryClaim(path)
		if claimed || err != nil {
			return d, err
		}
		select {
		case <-d.released:
			continue
		case <-s.ctx.Done():
			return nil, s.err()
		case <-d.overdue:
		case <-patience.C:
		}
		if !isClosed(d.released) {
			return nil, fmt.Errorf("%w: it has yet to answer the requests of its last opening", device.ErrBusy)
		}
	}
}

// tryClaim returns the path's new drive, or else the old one that must be released first.
func (s *session) tryClaim(path string) (d *drive, claimed bool, err error) {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	switch d = g.drives[path]; {
	case s.err() != nil:
		return nil, false, s.err()
	case d == nil && len(g.drives) >= maxDrives:
		return nil, false, fmt.Errorf("a node can have %d drives open", maxDrives)
	case d == nil:
		d = newDrive(s, path)
		g.drives[path] = d
		return d, true, nil
	case d.users > 0 && d.opener == s:
		return nil, false, device.ErrBusy
	case d.users > 0 && g.options.Defects.NoFence:
		d.users++
		return d, true, nil
	}
	return d, false, nil
}

// patience bounds the wait for a call that a sick drive can hold up.
func (s *session) patience() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(s.ctx, s.gate.options.Timeouts.Open, device.ErrTimeout)
}

// bounded runs a call that a sick drive can hold up, and leaves it behind if that happens.
func bounded[T any](s *session, call func() (T, error)) (none T, _ error) {
	if err := s.err(); err != nil {
		return none, err
	}
	ctx, cancel := s.patience()
	defer cancel()
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

func (s *session) create(path string, size int64) error {
	_, err := bounded(s, func() (struct{}, error) { return struct{}{}, s.gate.options.Queue.Create(path, size) })
	return err
}

func (s *session) paths() ([]string, error) {
	return bounded(s, func() ([]string, error) { return s.gate.options.Paths(), nil })
}

func (s *session) allocated(id uint32) ([]device.Extent, error) {
	d, err := s.drive(id)
	if err != nil {
		return nil, err
	}
	sparse, ok := d.device.(device.Sparse)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	return bounded(s, func() ([]device.Extent, error) { return coarsen(sparse.Allocated()), nil })
}

// coarsen joins neighbours, with the gaps between them, so that at most maxExtents are left.
func coarsen(extents []device.Extent) (joined []device.Extent) {
	for group := range slices.Chunk(extents, max(1, (len(extents)+maxExtents-1)/maxExtents)) {
		first, last := group[0], group[len(group)-1]
		joined = append(joined, device.Extent{Offset: first.Offset, Length: last.Offset + last.Length - first.Offset})
	}
	return joined
}

func (s *session) dropPartitions(id uint32) error {
	d, err := s.drive(id)
	if err != nil {
		return err
	}
	if partitioned, ok := d.device.(device.Partitioned); ok {
		_, err = bounded(s, func() (struct{}, error) { return struct{}{}, partitioned.DropPartitions() })
	}
	return err
}

// run carries out requests of one operation on one drive, and sets the Err of each.
// None succeeds after the session has ended.
func (s *session) run(d *drive, requests []device.Request) {
	if s.err() == nil {
		d.run(requests)
	}
	ended := s.err()
	if requests[0].Op == device.WriteDurable {
		// A head that moves the ring here has fenced its predecessor by now. The next head
		// may ask only this node, and must then wait for that predecessor's lease too.
		ended = s.ping()
	}
	if ended == nil {
		return
	}
	for i := range requests {
		if r := &requests[i]; errors.Is(r.Err, device.ErrTimeout) {
			r.Err = fmt.Errorf("%w, and %w", ended, r.Err) // the buffer still needs its quarantine
		} else {
			r.Err = ended
		}
	}
}
