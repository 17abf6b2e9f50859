package journal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// transferSize is how much of a ring one request moves.
const transferSize = 1 << 20

// reseat moves the ring off drives that are down, draining, slow or of the wrong class.
func (j *Journal) reseat() error {
	j.ring.mu.Lock()
	defer j.ring.mu.Unlock()
	return j.reseatLocked()
}

func (j *Journal) reseatLocked() error {
	copies, err := j.seat()
	if err != nil || slices.Equal(copies, j.ring.copies) {
		return err
	}
	if err := j.saveRing(copies, func(*manifest) {}); err != nil {
		return err
	}
	j.log.Info("journal moved", "from", driveIDs(j.ring.copies), "to", driveIDs(copies))
	j.ring.copies = copies
	return nil
}

func driveIDs(copies []replica) []pool.DriveID {
	ids := make([]pool.DriveID, len(copies))
	for i, c := range copies {
		ids[i] = c.drive.ID()
	}
	return ids
}

// seat returns parity+1 intact copies on the best drives, making those that
// don't exist yet. The caller holds ring.mu, and has the manifest name them.
func (j *Journal) seat() ([]replica, error) {
	for {
		changed := j.pool.Changed()
		copies, err := j.trySeat()
		// In a grid a node may have gone and come back meanwhile, and its drives are then worth another try.
		if err == nil || !j.pool.InGrid() || j.pool.Writable() != nil || j.pool.Changed() == changed {
			return copies, err
		}
	}
}

func (j *Journal) trySeat() ([]replica, error) {
	var copies []replica
	var errs []error
	for left := j.candidates(); len(copies) <= j.pool.Parity(); {
		i := j.nextSeat(left, copies)
		if i < 0 {
			break
		}
		c := left[i]
		left = slices.Delete(left, i, i+1)
		if !slices.Contains(j.ring.copies, c) {
			if err := j.fill(c); err != nil {
				errs = append(errs, err)
				continue
			}
		}
		copies = append(copies, c)
	}
	if len(copies) <= j.pool.Parity() {
		return nil, fmt.Errorf("find %d drives for the journal: %w", j.pool.Parity()+1, cmp.Or(j.pool.Writable(), errors.Join(errs...), pool.ErrTooFewDrives))
	}
	slices.SortFunc(copies, byID)
	return copies, nil
}

func byID(a, b replica) int { return cmp.Compare(a.drive.ID(), b.drive.ID()) }

// candidates lists the drives that are up, those best suited to the ring first.
func (j *Journal) candidates() []replica {
	var ranked [32][]replica
	for _, d := range j.pool.Drives() {
		c := replica{d, d.Device()}
		if c.intact() {
			rank := rankOf(j.unfitness(d), !slices.Contains(j.ring.copies, c), d.Stale())
			ranked[rank] = append(ranked[rank], c)
		}
	}
	return slices.Concat(ranked[:]...)
}

// unfitness ranks what speaks against a drive, wherever the ring is now.
func (j *Journal) unfitness(d *pool.Drive) int {
	return rankOf(0, d.Draining(), d.Slow() != nil, d.Class() != j.pool.JournalClass())
}

// rankOf appends a bit to rank for each drawback, the gravest first.
func rankOf(rank int, drawbacks ...bool) int {
	for _, drawback := range drawbacks {
		rank *= 2
		if drawback {
			rank++
		}
	}
	return rank
}

// fill writes the whole image to a drive. That also allocates the area in an
// image file, so that a later record costs one write and no update of the host's metadata.
//
// But while a grid's ring lacks a copy, clients are waiting for the network, and only the records are sent.
func (j *Journal) fill(c replica) error {
	// The image may hold records that still wait for their data to be flushed.
	var all pool.Set
	if j.ring.newest.number > j.ring.durable.Load() {
		for _, d := range j.pool.Drives() {
			all.Add(d.ID())
		}
	}
	if err := j.pool.Flush(all); err != nil {
		return err
	}
	if j.pool.InGrid() && slices.ContainsFunc(j.ring.copies, func(c replica) bool { return !c.intact() }) {
		return j.writeRuns(c, j.ring.runs(j.ring.tail, j.ring.head))
	}
	return j.writeRuns(c, []pool.Area{{End: j.ring.size()}})
}

// writeRuns durably copies parts of the image to a drive.
func (j *Journal) writeRuns(c replica, runs []pool.Area) error {
	if len(runs) == 0 {
		return nil
	}
	var requests []device.Request
	for _, run := range runs {
		requests = j.appendTransfers(requests, c, device.Write, j.ring.image[run.Start:run.End], run.Start)
	}
	if err := j.pool.Do(requests); err != nil || j.pool.InGrid() {
		return err
	}
	return j.pool.Do([]device.Request{{Device: c.device, Op: device.Flush}})
}

func (j *Journal) appendTransfers(requests []device.Request, c replica, op device.Op, data []byte, offset int64) []device.Request {
	for part := range slices.Chunk(data, transferSize) {
		requests = append(requests, device.Request{Device: c.device, Op: op, Offset: j.pool.Ring().Start + offset, Data: part})
		offset += int64(len(part))
	}
	return requests
}

// readCopy fills data from offset of a drive's ring. The blocks that can't be
// read come back as zeros, and it returns their offsets. Settled is false if the
// drive hung, and may still write to data.
func (j *Journal) readCopy(c replica, data []byte, offset int64) (unread []int64, settled bool) {
	requests := j.appendTransfers(nil, c, device.Read, data, offset)
	if j.pool.Do(requests) == nil {
		return nil, true
	}
	var blocks []device.Request
	for _, r := range requests {
		for at := 0; r.Err != nil && at < len(r.Data); at += device.BlockSize {
			blocks = append(blocks, device.Request{Device: c.device, Op: device.Read, Offset: r.Offset + int64(at), Data: r.Data[at:][:device.BlockSize]})
		}
	}
	_ = j.pool.Do(blocks)
	for _, r := range blocks {
		if r.Err != nil {
			clear(r.Data)
			unread = append(unread, r.Offset-j.pool.Ring().Start)
		}
	}
	return unread, !slices.ContainsFunc(slices.Concat(requests, blocks), func(r device.Request) bool { return errors.Is(r.Err, device.ErrTimeout) })
}

// runs returns the parts of the ring between two positions, or all of it if they are further apart.
func (r *ring) runs(from, to int64) []pool.Area {
	start := from % r.size()
	switch end := start + to - from; {
	case to == from:
		return nil
	case to-from >= r.size():
		return []pool.Area{{End: r.size()}}
	case end > r.size():
		return []pool.Area{{Start: start, End: r.size()}, {End: end - r.size()}}
	default:
		return []pool.Area{{Start: start, End: end}}
	}
}

// appendRun adds the blocks of a record to runs.
func (r *ring) appendRun(runs []pool.Area, h *header) []pool.Area {
	run := pool.Area{Start: r.offset(h), End: r.offset(h) + h.end() - h.position}
	if last := len(runs) - 1; last >= 0 && runs[last].End == run.Start {
		runs[last].End = run.End
		return runs
	}
	return append(runs, run)
}
