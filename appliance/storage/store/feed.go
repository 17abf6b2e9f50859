package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/wire"
)

const (
	// feedQueueBytes bounds the records that wait in memory for one feed, and so also what Next returns.
	feedQueueBytes = 8 << 20
	// queuedRecordBytes is what a queued record costs beyond its bytes.
	queuedRecordBytes = 32
)

// ErrReload says that no run of records leads from a follower's index to the store's state.
var ErrReload = errors.New("the standby's index must be loaded anew")

// Feed gives one follower the store's durable records, in order.
//
// The newest records wait for it in a bounded queue. One that has fallen further behind
// gets them from the journal, a queue's worth at a time, so that neither a commit nor the
// journal ever waits for a follower. One goroutine at a time may use a feed.
type Feed struct {
	store    *Store
	patience time.Duration

	// queue ends in the store's last durable record, and has no gaps. It is under the store's mu.
	queue       [][]byte
	queuedBytes int

	sent     uint64  // the last record that the follower has been given
	unproven *uint64 // the hash that the follower claims for that record, until the next one bears it out

	wanted, checkpointed atomic.Uint64
	progressed, closed   chan struct{}
}

// OpenFeed returns a feed, which must be closed. Resume or Reload says where it starts. Until
// it is closed, each snapshot waits for its follower's checkpoint, for at most patience.
func (s *Store) OpenFeed(patience time.Duration) *Feed {
	f := &Feed{store: s, patience: patience, progressed: make(chan struct{}, 1), closed: make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds = append(s.feeds, f)
	s.feeding.Store(true)
	return f
}

// Close ends the feed.
func (f *Feed) Close() {
	s := f.store
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds = slices.DeleteFunc(s.feeds, func(other *Feed) bool { return other == f })
	s.feeding.Store(len(s.feeds) > 0)
	close(f.closed)
}

// Closing is closed when Close begins. Close waits for a feed's Reload, whose visitor must then give up.
func (s *Store) Closing() <-chan struct{} { return s.closing }

// enqueue adds the newest durable record, which is nil if it came too early to be copied.
func (f *Feed) enqueue(record []byte) {
	f.queue, f.queuedBytes = append(f.queue, record), f.queuedBytes+len(record)+queuedRecordBytes
	if record == nil || f.queuedBytes > feedQueueBytes {
		f.queue, f.queuedBytes = nil, 0
	}
}

// Resume starts the feed after the follower's last record, or returns ErrReload with the reason.
func (f *Feed) Resume(at Progress) error {
	s := f.store
	s.mu.Lock()
	last, hash := s.durable.number, s.durable.hash
	s.mu.Unlock()
	switch pool, _ := s.config.Journal.Identity(); {
	case !at.Usable:
		return fmt.Errorf("%w: it is missing or damaged", ErrReload)
	case at.Pool != pool:
		return fmt.Errorf("%w: it is another pool's", ErrReload)
	case max(at.Record, at.Reached) > last:
		return fmt.Errorf("%w: it has record %d, and the journal ends at %d", ErrReload, max(at.Record, at.Reached), last)
	case at.Record == last && at.Hash != hash:
		return errOtherHistory()
	}
	f.sent, f.unproven = at.Record, &at.Hash
	return nil
}

func errOtherHistory() error {
	return fmt.Errorf("%w: its history differs from the journal's", ErrReload)
}

// Reload visits a copy of the whole store, as blocks for [Follower.BeginLoad] and then for
// [Follower.Load], while writes go on. The feed goes on from there. A block is valid until visit returns.
func (f *Feed) Reload(ctx context.Context, visit func(block []byte) error) error {
	s := f.store
	// A deposed head must not replace an index that its successor has brought further.
	if err := s.CheckLease(); err != nil {
		return err
	}
	l, _, err := s.enter()
	if err != nil {
		return err
	}
	defer s.leave(l)
	f.sent, f.unproven = l.indexed.number, nil
	pool, _ := s.config.Journal.Identity()
	prefix := pool[:]
	return s.eachBlock(ctx, l, func(block []byte) error {
		if prefix != nil {
			block, prefix = append(prefix, block...), nil
		}
		return visit(block)
	})
}

// Next returns the next records, if there are any, and the number of the store's last durable
// one. Nobody may change them. Its error may be ErrReload.
func (f *Feed) Next() (records [][]byte, last uint64, err error) {
	s := f.store
	if err := s.Err(); err != nil {
		return nil, 0, err
	}
	s.mu.Lock()
	last = s.durable.number
	unqueued := last - uint64(len(f.queue))
	if f.sent >= unqueued {
		records = f.queue[f.sent-unqueued:]
		f.queue, f.queuedBytes = nil, 0
	}
	s.mu.Unlock()
	if f.sent < unqueued {
		if records, err = s.recordsBetween(f.sent, unqueued); err != nil {
			return nil, 0, err
		}
	}
	if len(records) > 0 && f.unproven != nil {
		first := wire.NewReader(records[0])
		if h, err := readHeader(&first); err != nil {
			return nil, 0, err
		} else if h.previous != *f.unproven {
			return nil, 0, errOtherHistory()
		}
		f.unproven = nil
	}
	f.sent += uint64(len(records))
	return records, last, nil
}

// recordsBetween copies the first of the records in (after, upTo] from the journal.
func (s *Store) recordsBetween(after, upTo uint64) (records [][]byte, err error) {
	l, _, err := s.enter() // keeps the journal open
	if err != nil {
		return nil, err
	}
	defer s.leave(l)
	enough, size := errors.New("enough records"), 0
	if snapshot, _ := s.config.Journal.Bounds(); after >= snapshot {
		err = s.config.Journal.Replay(after, func(number uint64, payload []byte) error {
			records, size = append(records, bytes.Clone(payload)), size+len(payload)+queuedRecordBytes
			if number == upTo || size >= feedQueueBytes {
				return enough
			}
			return nil
		})
	}
	if len(records) > 0 { // what lies beyond them fails again at the next call
		return records, nil
	}
	if snapshot, _ := s.config.Journal.Bounds(); after < snapshot {
		return nil, fmt.Errorf("%w: it is at record %d, and the journal starts after %d", ErrReload, after, snapshot)
	}
	return nil, errors.Join(fmt.Errorf("record %d can't be read from the journal", after+1), err)
}

// CheckpointWanted returns the record at or after which the follower should have a checkpoint.
func (f *Feed) CheckpointWanted() uint64 { return f.wanted.Load() }

// Checkpointed says at which record the follower's checkpoint is.
func (f *Feed) Checkpointed(record uint64) {
	if f.checkpointed.Swap(record) != record {
		wake(f.progressed)
	}
}

// awaitFollowers gives the followers a bounded time to make a checkpoint at or after the record. A
// snapshot is about to replace the records up to it, which makes an index behind it worthless.
func (s *Store) awaitFollowers(ctx context.Context, record uint64) {
	s.mu.Lock()
	feeds := slices.Clone(s.feeds)
	s.mu.Unlock()
	for _, f := range feeds {
		f.wanted.Store(record)
	}
	if len(feeds) == 0 || s.journalFull() {
		return
	}
	began := time.Now()
	for _, f := range feeds {
		f.awaitCheckpoint(ctx, record, began.Add(f.patience))
	}
}

// journalFull reports whether writes may be waiting for the room that a snapshot frees.
func (s *Store) journalFull() bool {
	s.writer.Lock()
	defer s.writer.Unlock()
	return s.lastWrite > 0 && s.config.Journal.Admit(snapshotBytes(s.bytes), false) != nil
}

func (f *Feed) awaitCheckpoint(ctx context.Context, record uint64, deadline time.Time) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for f.checkpointed.Load() < record {
		select {
		case <-f.progressed:
		case <-f.closed:
			return
		case <-f.store.closing:
			return
		case <-ctx.Done():
			return
		}
	}
}
