package journal

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// find is an intact record on some of the ring's copies.
type find struct {
	header
	blocks []byte
	copies uint16 // a bit for each that has it
}

// finds has the records that were read, by number. A crash can leave several with one number.
type finds map[uint64][]*find

func (j *Journal) recover(ctx context.Context, salvage bool) (err error) {
	if saved := j.pool.Manifest(); len(saved) == 0 {
		rand.Read(j.manifest.Salt[:])
	} else if j.manifest, err = decodeManifest(saved); err != nil {
		return err
	}
	m, r := &j.manifest, &j.ring
	j.epoch = m.Epoch + 1
	j.ringDrives.Store(new(m.drives))
	if err := j.loadArchive(ctx); err != nil {
		if !salvage {
			return err
		}
		j.archive.unreadable = err
	}
	if r.buffer, err = j.buffers.Get(ctx, int(j.pool.Ring().Size())); err != nil {
		return err
	}
	r.image, r.mark = r.buffer.Bytes(), mark{j.pool.ID(), m.Salt}
	j.findCopies()
	found, unread, err := j.scan(ctx)
	if err != nil {
		return err
	}
	// Without a copy the ring would pass for empty, and stay so when the drives return.
	if len(r.copies) > 0 && !slices.ContainsFunc(r.copies, replica.intact) && !salvage {
		first := r.copies[0].drive
		return fmt.Errorf("%w: all that hold the journal are down, %s among them: %s", pool.ErrTooFewDrives, first, cmp.Or(first.Reason(), "it has been rolled back"))
	}
	chain := j.adopt(found)
	if err := j.checkEnd(found, unread); err != nil {
		if !salvage {
			return j.blameAbsence(err)
		}
		j.log.Error("the newest changes may be lost", "error", err)
	}
	if j.recovered.Store(&chain); j.pool.Writable() == nil {
		err = j.resume()
	} else if j.pool.Led() && j.last > m.Durable {
		// Readers will be shown the chain. A copy that is away may lack its end, and must not pass for all of it later.
		err = j.saveWith(j.pool.NoteManifest, func(*manifest) {})
	}
	return err
}

// checkEnd tells damage from a torn tail, at the end of the chain that was adopted.
func (j *Journal) checkEnd(found finds, unread [][]int64) error {
	r := &j.ring
	if promised := max(j.manifest.Durable, found.durable()); j.last < promised {
		return fmt.Errorf("%w: records %d to %d were durable, and no copy has the first of them", ErrDamaged, j.last+1, promised)
	}
	// A record that was acknowledged is on every copy, so one that can be read there proves that there is none.
	largest := r.largestRecord()
	reach := r.place(largest) + largest - r.head
	inReach := func(offset int64) bool { return (offset-r.head%r.size()+r.size())%r.size() < reach }
	for _, offsets := range unread {
		if !slices.ContainsFunc(offsets, inReach) {
			return nil
		}
	}
	if len(unread) == 0 {
		return nil
	}
	return fmt.Errorf("%w: no copy can be read where record %d would be", ErrDamaged, j.last+1)
}

// scan reads every copy of the ring for the records that aren't sealed. For
// each copy that is still there, it also returns the blocks that it couldn't read.
//
// In a grid, once one copy has been read whole and looks sound, the others are read only as far as
// a record could reach that follows the chain. Only one that adds to the chain is read whole too.
func (j *Journal) scan(ctx context.Context) (found finds, unread [][]int64, _ error) {
	found = finds{}
	r := &j.ring
	memory := buffer.NewPool(int64(buffer.Cost(len(r.image))))
	defer memory.Close()
	whole, sound := []pool.Area{{End: r.size()}}, false
	for i, c := range r.copies {
		if !c.intact() {
			continue
		}
		last, end := found.end(&j.manifest)
		runs := whole
		partly := sound && last >= max(j.manifest.Durable, found.durable())
		if partly {
			runs = r.runs(j.manifest.Tail, r.placeAfter(end, r.largestRecord())+r.largestRecord())
		}
		offsets, err := j.scanCopy(ctx, memory, found, i, runs)
		if now, _ := found.end(&j.manifest); err == nil && partly && now != last {
			offsets, err = j.scanCopy(ctx, memory, found, i, whole)
		}
		if err != nil {
			return nil, nil, err
		}
		if c.intact() {
			unread = append(unread, offsets)
			sound = sound || j.pool.InGrid() && len(offsets) == 0
		}
	}
	return found, unread, ctx.Err()
}

// scanCopy adds the records in some runs of copy i to found, and returns the blocks that it couldn't read.
func (j *Journal) scanCopy(ctx context.Context, memory *buffer.Pool, found finds, i int, runs []pool.Area) (unread []int64, _ error) {
	b, err := memory.Get(ctx, len(j.ring.image))
	if err != nil {
		return nil, err
	}
	defer b.Release()
	for _, run := range runs {
		offsets, settled := j.readCopy(j.ring.copies[i], b.Bytes()[run.Start:run.End], run.Start)
		unread = append(unread, offsets...)
		if !settled {
			b.Quarantine()
			return unread, nil
		}
		j.collect(found, b.Bytes(), run, 1<<i)
	}
	return unread, nil
}

// end returns the number of the last record of the chain, and the position at which it ends.
func (f finds) end(m *manifest) (number uint64, position int64) {
	last, position := header{number: m.Sealed, checksum: m.SealedChecksum}, m.Tail
	for next := f.successor(last); next != nil; next = f.successor(last) {
		last, position = next.header, next.end()
	}
	return last.number, position
}

func (j *Journal) collect(found finds, image []byte, run pool.Area, copyBit uint16) {
	m := &j.manifest
	for offset := run.Start; offset < run.End; offset += device.BlockSize {
		h, ok := decodeRecord(image, offset, j.ring.mark)
		if !ok || offset+h.end()-h.position > run.End || h.number <= m.Sealed || h.number > m.Recovered && h.epoch != m.Epoch {
			continue
		}
		known := found[h.number]
		if i := slices.IndexFunc(known, func(f *find) bool { return f.header == h }); i >= 0 {
			known[i].copies |= copyBit
		} else {
			f := &find{h, make([]byte, h.end()-h.position), copyBit}
			copy(f.blocks, image[offset:][:headerSize+h.length])
			found[h.number] = append(known, f)
		}
	}
}

// durable returns the highest record that any other says was durable.
func (f finds) durable() (highest uint64) {
	for _, rivals := range f {
		for _, record := range rivals {
			highest = max(highest, record.durable)
		}
	}
	return highest
}

// successor returns the record that follows h. Of several, the one written last is the true one.
func (f finds) successor(h header) (next *find) {
	for _, record := range f[h.number+1] {
		if record.previous == h.checksum && (next == nil || record.epoch > next.epoch) {
			next = record
		}
	}
	return next
}

// adopt puts the longest chain of records into the image, and returns it.
func (j *Journal) adopt(found finds) (chain []*find) {
	m, r := &j.manifest, &j.ring
	r.newest, r.head, r.tail = header{number: m.Sealed, checksum: m.SealedChecksum}, m.Tail, m.Tail
	for next := found.successor(r.newest); next != nil; next = found.successor(r.newest) {
		copy(r.blocks(&next.header), next.blocks)
		r.records, r.newest, r.head = append(r.records, next.header), next.header, next.end()
		chain = append(chain, next)
	}
	j.last = r.newest.number
	r.durable.Store(j.last)
	r.used.Store(r.head - r.tail)
	return chain
}

// resume brings the recovered chain to parity+1 drives, and then starts this
// opening's epoch. Once that is done it does nothing.
func (j *Journal) resume() error {
	r := &j.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	chain := j.recovered.Load()
	if chain == nil {
		return nil
	}
	for i, c := range r.copies {
		var lacking []pool.Area
		for _, record := range *chain {
			if record.copies&(1<<i) == 0 {
				lacking = r.appendRun(lacking, &record.header)
			}
		}
		if c.intact() && j.writeRuns(c, lacking) != nil {
			r.copies[i].device = nil
		}
	}
	copies, err := j.seat()
	if err != nil {
		return err
	}
	if err := j.saveRing(copies, func(m *manifest) { m.Epoch, m.Recovered = j.epoch, j.last }); err != nil {
		return err
	}
	r.copies = copies
	j.recovered.Store(nil)
	return nil
}
