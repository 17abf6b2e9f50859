package journal

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// repairBatch is how many stripes are gone through before sealing gets a turn.
const repairBatch = 8

// Report is the outcome of a scrub.
type Report struct {
	Bytes    int64 // read from the drives
	Damaged  int   // shards, and copies of records, that were wrong
	Repaired int   // of those
	// Lost counts stripes beyond repair. They make a snapshot due, which replaces them.
	Lost int
}

// Uses reports whether a drive holds a copy of the ring or a shard of the archive. It doesn't block.
func (j *Journal) Uses(id pool.DriveID) bool {
	return slices.Contains(*j.ringDrives.Load(), id) || slices.ContainsFunc(j.Stripes(), func(s stripe.Stripe) bool {
		return s.On(func(other pool.DriveID) bool { return other == id }) != 0
	})
}

// Evacuate moves all of the journal off the drives that are down, draining or gone.
// Shards stay on a drive that is only away, unless it is among those given up.
func (j *Journal) Evacuate(ctx context.Context, givenUp ...pool.DriveID) error {
	if err := cmp.Or(j.pool.Writable(), j.Err()); err != nil {
		return err
	}
	if err := j.resume(); err != nil {
		return err
	}
	if err := j.reseat(); err != nil {
		return err
	}
	leaves := func(id pool.DriveID) bool {
		d := j.pool.Drive(id)
		return !d.Accepts() && (!d.Away() || d.Draining() || slices.Contains(givenUp, id))
	}
	var report Report
	err := j.revise(ctx, &report, func(s stripe.Stripe) (*stripe.Image, error) {
		if s.On(leaves) == 0 {
			return nil, nil
		}
		return j.stripes.Fetch(ctx, s, s.DataShards(), 0)
	})
	if err == nil && report.Lost > 0 {
		err = fmt.Errorf("%w: %d of its stripes can't be read", ErrDamaged, report.Lost)
	}
	return err
}

// Scrub reads every copy of the ring and every shard of the archive on the
// drives that are up, and rewrites what is wrong if the pool is writable.
func (j *Journal) Scrub(ctx context.Context) (report Report, err error) {
	if err := j.scrubRing(&report); err != nil {
		return report, err
	}
	err = j.revise(ctx, &report, func(s stripe.Stripe) (*stripe.Image, error) {
		present := s.On(func(id pool.DriveID) bool { return j.pool.Drive(id).Up() })
		image, err := j.stripes.Load(ctx, s, present|s.DataShards())
		if err != nil {
			return nil, err
		}
		report.Bytes += s.Bytes(present)
		report.Damaged += image.Damaged.Count()
		if image.Damaged == 0 || j.Writable() != nil {
			image.Release()
			return nil, nil
		}
		return image, nil
	})
	return report, err
}

func (j *Journal) scrubRing(report *Report) error {
	j.archive.mu.Lock()
	defer j.archive.mu.Unlock()
	r := &j.ring
	records := r.durableRecords()
	r.mu.Lock()
	copies := slices.Clone(r.copies)
	r.mu.Unlock()
	for _, c := range copies {
		wrong, damaged := j.compare(c, records)
		if !c.intact() {
			continue
		}
		report.Bytes += r.used.Load()
		if report.Damaged += damaged; j.Writable() != nil {
			continue
		}
		if err := j.writeRuns(c, wrong); err == nil {
			report.Repaired += damaged
		} else if c.intact() {
			return err
		}
	}
	return nil
}

// compare returns the runs of the records that a copy has wrong, and their number.
func (j *Journal) compare(c replica, records []header) (wrong []pool.Area, damaged int) {
	r := &j.ring
	window := buffer.Aligned(int(min(recordSize(MaxRecord), r.size())))
	var held pool.Area
	for i := 0; i < len(records) && c.intact(); i++ {
		h := &records[i]
		want, offset := r.blocks(h)[:headerSize+h.length], r.offset(h)
		if offset < held.Start || offset+int64(len(want)) > held.End {
			held = pool.Area{Start: offset, End: min(offset+int64(len(window)), r.size())}
			j.readCopy(c, window[:held.Size()], offset)
		}
		if c.intact() && !bytes.HasPrefix(window[offset-held.Start:], want) {
			c.drive.CountDamage()
			wrong, damaged = r.appendRun(wrong, h), damaged+1
		}
	}
	return wrong, damaged
}

// inspection returns the image of a stripe that must be written anew, or nil for one that can stay.
type inspection func(stripe.Stripe) (*stripe.Image, error)

// revise shows every stripe of the archive to inspect, and replaces those that it picks.
func (j *Journal) revise(ctx context.Context, report *Report, inspect inspection) error {
	for batch := range slices.Chunk(j.Stripes(), repairBatch) {
		if err := errors.Join(ctx.Err(), j.reviseBatch(ctx, batch, report, inspect)); err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) reviseBatch(ctx context.Context, batch []stripe.Stripe, report *Report, inspect inspection) error {
	a := &j.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	pieces := slices.Clone(a.pieces)
	var fresh []stripe.Stripe
	var stalePages []address
	damaged := 0
	for _, s := range j.Stripes() { // those of the batch that a snapshot hasn't freed meanwhile
		if !slices.ContainsFunc(batch, func(b stripe.Stripe) bool { return addressOf(b) == addressOf(s) }) {
			continue
		}
		image, err := inspect(s)
		i := slices.IndexFunc(pieces, func(p piece) bool { return addressOf(p.stripe) == addressOf(s) })
		switch {
		case i < 0 && j.Writable() == nil && (image != nil || errors.Is(err, stripe.ErrLost)):
			stalePages, err = append(stalePages, addressOf(s)), nil // a page is written again from memory
		case errors.Is(err, stripe.ErrLost):
			report.Lost, err = report.Lost+1, nil
			a.broken.Store(true)
		case image != nil:
			if pieces[i].stripe, err = j.stripes.Restripe(ctx, image, j.shape(), space.Journal); err == nil {
				fresh = append(fresh, pieces[i].stripe)
			}
		}
		if image != nil {
			damaged += image.Damaged.Count()
			image.Release()
		}
		if err != nil {
			j.free(fresh)
			return err
		}
	}
	if len(fresh)+len(stalePages) == 0 {
		return nil
	}
	err := j.publish(pieces, fresh, func(s stripe.Stripe) bool { return slices.Contains(stalePages, addressOf(s)) }, func(*manifest) {})
	if err == nil {
		report.Repaired += damaged
	}
	return err
}
