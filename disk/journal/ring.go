package journal

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// sealPatience is how many failures to seal an Append waits out when the ring is full.
const sealPatience = 50

// ring is the ring as it should be on each of its drives. Sealing, moving and
// scrubbing all work from this image, so none of them depends on a drive's copy.
type ring struct {
	buffer  *buffer.Buffer
	image   []byte
	mark    mark
	durable atomic.Uint64 // all records up to this one are on every copy
	used    atomic.Int64  // head less tail
	waiting atomic.Bool   // an Append waits for room

	mu         sync.Mutex
	roomMade   sync.Cond
	copies     []replica
	records    []header // those that aren't sealed
	newest     header   // only its number and checksum matter
	head, tail int64    // positions

	sealFailure  atomic.Pointer[error] // of the last attempt
	sealFailures int
}

// replica is a drive that has had every record since it was opened as device.
type replica struct {
	drive  *pool.Drive
	device device.Device
}

func (r replica) intact() bool { return r.device != nil && r.drive.Device() == r.device }

func (r *ring) size() int64 { return int64(len(r.image)) }

func (r *ring) offset(h *header) int64 { return h.position % r.size() }

// blocks is the part of the image that a record takes.
func (r *ring) blocks(h *header) []byte { return r.image[r.offset(h):][:h.end()-h.position] }

func (r *ring) payload(h *header) []byte { return r.blocks(h)[headerSize:][:h.length] }

// place returns the position for the next record, which never straddles the ring's end.
func (r *ring) place(size int64) int64 { return r.placeAfter(r.head, size) }

func (r *ring) placeAfter(end, size int64) int64 {
	if left := r.size() - end%r.size(); size > left {
		return end + left
	}
	return end
}

func (r *ring) largestRecord() int64 { return min(recordSize(MaxRecord), r.size()/2) }

func (r *ring) dueForSealing() bool { return r.used.Load() >= r.size()/2 || r.waiting.Load() }

func (r *ring) wakeAppender() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.roomMade.Broadcast()
}

// noteSeal records the outcome of an attempt to seal.
func (r *ring) noteSeal(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.sealFailure.Store(nil)
	} else {
		r.sealFailure.Store(&err)
		r.sealFailures++
	}
	r.roomMade.Broadcast()
}

// Append starts to write the next record, after flushing the drives given, and
// blocks only for room in the ring. One goroutine may call it, and may do so
// again before the record is durable. Each wait must be called once and in
// order; it returns when the record is durable.
func (j *Journal) Append(payload []byte, flush pool.Set) (wait func() error) {
	h, requests, err := j.stage(payload)
	if err != nil {
		return func() error { return err }
	}
	if flush.Empty() {
		pending := j.pool.Start(requests)
		return func() error {
			_ = pending.Wait() // conclude judges each request
			return j.conclude(h, requests, nil)
		}
	}
	flushed := make(chan error, 1)
	go func() {
		err := j.pool.Flush(flush)
		if err == nil {
			_ = j.pool.Do(requests)
		}
		flushed <- err
	}()
	return func() error { return j.conclude(h, requests, <-flushed) }
}

// stage puts a record into the image, and returns the writes that take it to the drives.
func (j *Journal) stage(payload []byte) (header, []device.Request, error) {
	r, size := &j.ring, recordSize(len(payload))
	if limit := min(MaxRecord, r.size()/2-headerSize); int64(len(payload)) > limit {
		return header{}, nil, j.fail(fmt.Errorf("a journal record has %d bytes, and the limit is %d", len(payload), limit))
	}
	if err := j.Writable(); err != nil {
		return header{}, nil, j.fail(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := j.awaitRoom(size); err != nil {
		return header{}, nil, err
	}
	h := header{epoch: j.epoch, number: r.newest.number + 1, durable: r.durable.Load(), position: r.place(size), previous: r.newest.checksum}
	blocks := r.image[r.offset(&h):][:size]
	h.encode(blocks, r.mark, payload)
	r.records, r.newest, r.head = append(r.records, h), h, h.end()
	r.used.Store(r.head - r.tail)

	requests := make([]device.Request, len(r.copies))
	for i, c := range r.copies {
		requests[i] = device.Request{Device: c.device, Op: device.WriteDurable, Offset: j.pool.Ring().Start + r.offset(&h), Data: blocks}
	}
	return h, requests, nil
}

// awaitRoom waits until size more bytes fit. The caller holds ring.mu.
func (j *Journal) awaitRoom(size int64) error {
	r := &j.ring
	defer r.waiting.Store(false)
	for failures := r.sealFailures; j.Err() == nil && r.place(size)+size-r.tail > r.size(); {
		if err := r.sealFailure.Load(); err != nil && r.sealFailures-failures > sealPatience {
			return j.fail(fmt.Errorf("the journal's ring is full: %w", *err))
		}
		if !r.waiting.Swap(true) {
			j.nudge()
		}
		r.roomMade.Wait()
	}
	return j.Err()
}

// conclude makes sure that a record whose writes have ended is on parity+1 drives.
func (j *Journal) conclude(h header, requests []device.Request, err error) error {
	if err == nil && device.FirstError(requests) != nil {
		err = j.makeUpFor(requests)
	}
	if err == nil {
		err = j.pool.Settle()
	}
	if err != nil {
		return j.fail(fmt.Errorf("write journal record %d: %w", h.number, err))
	}
	if err := j.Err(); err != nil {
		return err
	}
	j.ring.durable.Store(h.number)
	if j.ring.dueForSealing() && j.ring.sealFailure.Load() == nil {
		j.nudge()
	}
	return nil
}

// makeUpFor replaces the copies whose write failed. A new copy starts from the image, which has the record.
func (j *Journal) makeUpFor(requests []device.Request) error {
	for _, r := range requests {
		if errors.Is(r.Err, device.ErrNoSpace) || errors.Is(r.Err, pool.ErrReadOnly) {
			return r.Err
		}
	}
	j.ring.mu.Lock()
	defer j.ring.mu.Unlock()
	for i, c := range j.ring.copies {
		if slices.ContainsFunc(requests, func(r device.Request) bool { return r.Err != nil && r.Device == c.device }) {
			j.ring.copies[i].device = nil
		}
	}
	return j.reseatLocked()
}
