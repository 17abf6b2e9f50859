package journal

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// lengthSize is what precedes each payload in a segment.
const lengthSize = 4

// sealIfDue seals the ring when half of it is in use, or an Append waits for room.
func (j *Journal) sealIfDue() error {
	r := &j.ring
	if !r.dueForSealing() {
		if r.sealFailure.Load() != nil {
			r.noteSeal(nil)
		}
		return nil
	}
	if r.durable.Load() == j.last && !r.waiting.Load() {
		return nil // until the first Append, the free map may not be loaded
	}
	if j.yieldsToSnapshot() {
		return nil // its end brings a nudge
	}
	sealed, err := j.seal()
	if err != nil {
		err = fmt.Errorf("seal the ring: %w", err)
	}
	if !sealed && err == nil {
		return nil // the records are still on their way, and each brings a nudge
	}
	r.noteSeal(err)
	return err
}

// durableRecords returns the unsealed records that are durable. Their blocks
// in the image stay as they are for as long as the caller holds archive.mu.
func (r *ring) durableRecords() []header {
	r.mu.Lock()
	defer r.mu.Unlock()
	n, _ := slices.BinarySearchFunc(r.records, r.durable.Load()+1, func(h header, number uint64) int { return cmp.Compare(h.number, number) })
	return r.records[:n:n]
}

// seal moves the durable records from the ring into segments, and reports whether there were any.
func (j *Journal) seal() (bool, error) {
	a, r := &j.archive, &j.ring
	a.mu.Lock()
	defer a.mu.Unlock()
	records := r.durableRecords()
	if len(records) == 0 {
		return false, nil
	}
	pieces, last := slices.Clip(a.pieces), records[len(records)-1]
	var fresh []stripe.Stripe
	for rest := records; len(rest) > 0; {
		if rest[0].number <= a.snapshot.Load() {
			rest = rest[1:]
			continue
		}
		segment, err := j.writeSegment(rest)
		if err != nil {
			j.free(fresh)
			return false, err
		}
		pieces, fresh = append(pieces, segment), append(fresh, segment.stripe)
		rest = rest[segment.last-segment.first+1:]
	}
	err := j.publish(pieces, fresh, nil, func(m *manifest) { m.Sealed, m.SealedChecksum, m.Tail = last.number, last.checksum, last.end() })
	if err != nil {
		return false, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.records, r.tail = slices.Clone(r.records[len(records):]), last.end()
	r.used.Store(r.head - r.tail)
	return true, nil
}

// writeSegment stores as many of the records as fit into one stripe.
func (j *Journal) writeSegment(records []header) (segment piece, err error) {
	buf, err := j.buffers.Get(j.ctx, maxPiece)
	if err != nil {
		return segment, err
	}
	defer buf.Release()
	segment, b := j.ring.appendSegment(buf.Bytes()[:0], records)
	segment.stripe, err = j.stripes.Write(j.ctx, buf, len(b), j.shape(), space.Journal)
	return segment, err
}

// appendSegment encodes as many of the records as a segment takes into b, which is empty.
func (r *ring) appendSegment(b []byte, records []header) (piece, []byte) {
	segment := piece{first: records[0].number}
	for i := 0; i < len(records) && len(b)+lengthSize+int(records[i].length) <= maxPiece; i++ {
		b = append(binary.LittleEndian.AppendUint32(b, records[i].length), r.payload(&records[i])...)
		segment.last = records[i].number
	}
	return segment, b
}

// Replay visits the records that follow the one given and were durable at the call, in order. That one
// must not be before the snapshot's. A payload is valid until visit returns. A slow visit holds nothing
// up, but Replay fails with ErrSuperseded if a new snapshot drops records that it has yet to visit.
func (j *Journal) Replay(after uint64, visit func(number uint64, payload []byte) error) error {
	end := j.ring.durable.Load()
	next := func(number uint64, payload []byte) error {
		if number <= after || number > end {
			return nil
		}
		after = number
		return visit(number, payload)
	}
	var memory []byte
	for after < end {
		segment, b, err := j.copyRecords(after+1, memory[:0])
		if err == nil {
			err = segment.each(b, next)
		}
		if err != nil {
			return err
		}
		memory = b
	}
	return nil
}

// copyRecords appends to b, in the form of a segment, a run of records that includes the one given.
func (j *Journal) copyRecords(number uint64, b []byte) (piece, []byte, error) {
	a := &j.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	if i := slices.IndexFunc(a.pieces, func(p piece) bool { return p.last >= number }); i >= 0 && a.pieces[i].first <= number {
		err := j.read(j.ctx, a.pieces[i].stripe, func(segment []byte) error {
			b = append(b, segment...)
			return nil
		})
		return a.pieces[i], b, err
	}
	records := j.ring.durableRecords()
	i := slices.IndexFunc(records, func(h header) bool { return h.number == number })
	if i < 0 {
		return piece{}, nil, cmp.Or(a.unreadable, fmt.Errorf("%w: the journal no longer has record %d", ErrSuperseded, number))
	}
	segment, b := j.ring.appendSegment(b, records[i:])
	return segment, b, nil
}

// each visits the records in a segment's bytes.
func (p piece) each(b []byte, visit func(uint64, []byte) error) error {
	for number := p.first; number <= p.last; number++ {
		if len(b) < lengthSize || int(binary.LittleEndian.Uint32(b)) > len(b)-lengthSize {
			return fmt.Errorf("%w: a segment ends before record %d", ErrDamaged, number)
		}
		end := lengthSize + binary.LittleEndian.Uint32(b)
		if err := visit(number, b[lengthSize:end:end]); err != nil {
			return err
		}
		b = b[end:]
	}
	return nil
}
