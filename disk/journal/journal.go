// Package journal keeps an ordered log of records, and a snapshot that stands
// for its beginning, on a pool's drives. It doesn't know what they mean.
//
// A record is appended to the ring, a fixed area with a copy on each of
// parity+1 drives. When half of the ring is in use, its records are sealed into
// segments, which are stripes like any other data, and so is the snapshot. The
// manifest, in the pool's labels, says which drives hold the ring and where
// those stripes lie. Nothing is overwritten or freed until every live label has
// stopped naming it.
//
// Locks are taken in the order archive.mu, ring.mu, Journal.saving.
package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// MaxRecord bounds a record's payload. So does half of the ring, in a pool with a tiny one.
const MaxRecord = 2 << 20

// ErrDamaged reports that records which were durable can't be read.
var ErrDamaged = errors.New("the journal is damaged beyond repair")

// ErrSuperseded reports that a newer snapshot has replaced what a reader wanted. It may start again from that one.
var ErrSuperseded = errors.New("a newer snapshot has been written")

// ErrClosed is what a closed journal answers.
var ErrClosed = errors.New("the journal is closed")

// retryInterval is the pause after a failure to seal.
const retryInterval = 200 * time.Millisecond

// Options say how to open a journal.
type Options struct {
	// Salvage accepts a ring that has lost durable records. The pool must be read-only.
	Salvage bool
	Log     *slog.Logger // may be nil
	// OnRing, if set, hears in a grid which nodes hold the ring: first those that the root names, and then, around
	// each change, the old and the new together before it is committed, and the new alone after. It must not block.
	OnRing func(nodes []string)
	// PlantRingOnOneNode breaks the rule that the ring spans two nodes, and packs its copies onto as few as it can.
	// Acknowledged records are then lost with a node. It exists so that a simulator can show that it notices.
	PlantRingOnOneNode bool
}

// Journal is the journal of one pool.
type Journal struct {
	pool    *pool.Pool
	stripes *stripe.IO
	log     *slog.Logger
	// buffers is the journal's own memory. Clients hold theirs while they wait
	// for a commit, so the journal must never wait for those.
	buffers *buffer.Pool
	epoch   uint64 // of the records that this opening appends
	last    uint64 // the last record that recovery found
	options Options
	// attached has the nodes whose copies of the ring were there at the opening.
	attached []string
	// recovered holds what recovery found until the pool is writable and the journal can resume.
	recovered atomic.Pointer[[]*find]

	ring    ring
	archive archive
	room    room

	saving   sync.Mutex
	manifest manifest // as last saved
	// ringDrives is manifest.drives, for those who must not wait for a save.
	ringDrives atomic.Pointer[[]pool.DriveID]

	failure atomic.Pointer[error]
	failed  chan struct{} // closed by fail
	wake    chan struct{}
	stop    context.CancelFunc
	ctx     context.Context // ends at Close
	tending sync.WaitGroup
}

// Open recovers the journal, or starts one in a new pool, and claims its
// stripes' space. In a writable pool, what it found is then on parity+1
// drives. In another, that follows as soon as the pool becomes writable.
func Open(ctx context.Context, stripes *stripe.IO, options Options) (*Journal, error) {
	p := stripes.Pool()
	j := &Journal{
		pool: p, stripes: stripes, options: options, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)),
		buffers: buffer.NewPool(int64(buffer.Cost(int(p.Ring().Size())) + pieceBuffers*buffer.Cost(maxPiece))),
		wake:    make(chan struct{}, 1), failed: make(chan struct{}),
	}
	j.ring.roomMade.L = &j.ring.mu
	j.ctx, j.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := j.recover(ctx, options.Salvage); err != nil {
		j.release()
		return nil, err
	}
	j.tending.Go(j.tend)
	return j, nil
}

// Identity returns the pool's id and the journal's epoch, which counts its openings.
func (j *Journal) Identity() (id [16]byte, epoch uint64) { return j.pool.ID(), j.epoch }

// Bounds returns the last record that the snapshot includes, and the last that recovery found.
func (j *Journal) Bounds() (snapshot, last uint64) { return j.archive.snapshot.Load(), j.last }

// Err returns why the journal takes no more records, or nil.
func (j *Journal) Err() error {
	if err := j.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Writable returns nil, or why the journal takes no records at present.
func (j *Journal) Writable() error {
	err := cmp.Or(j.pool.Writable(), j.Err())
	if err == nil && j.recovered.Load() != nil {
		return fmt.Errorf("%w: the journal is not yet back on enough drives", pool.ErrReadOnly)
	}
	return err
}

// fail ends all writing: after a failed write, only recovery can tell what the drives hold.
func (j *Journal) fail(err error) error {
	if j.failure.CompareAndSwap(nil, &err) {
		close(j.failed)
	}
	j.nudge()
	return j.Err()
}

func (j *Journal) nudge() {
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

// tend keeps the ring on sound drives, and seals it.
func (j *Journal) tend() {
	defer j.ring.wakeAppender()
	for troubled := false; j.Err() == nil; {
		changed := j.pool.Changed()
		var retry <-chan time.Time
		if err := j.pool.Writable(); err != nil && j.ring.waiting.Load() {
			_ = j.fail(err)
		} else if err == nil {
			err = j.keepUp()
			if err != nil && !troubled && j.ctx.Err() == nil {
				j.log.Error("the journal's upkeep has failed", "error", err)
			}
			if troubled = err != nil; troubled {
				retry = time.After(retryInterval)
			}
		}
		select {
		case <-j.ctx.Done():
			return
		case <-changed:
		case <-j.wake:
		case <-retry:
		}
	}
}

func (j *Journal) keepUp() error {
	if err := j.resume(); err != nil {
		return err
	}
	return errors.Join(j.reseat(), j.pool.Settle(), j.sealIfDue())
}

// Close notes in the manifest how far the journal is durable, so that even
// damage to its last record will be noticed. No other call may be under way.
func (j *Journal) Close() (err error) {
	j.stop()
	j.tending.Wait()
	if j.Writable() == nil && j.ring.durable.Load() > j.manifest.Durable {
		err = j.save(func(*manifest) {})
	}
	j.failure.CompareAndSwap(nil, new(ErrClosed))
	j.release()
	return err
}

func (j *Journal) release() {
	j.stop()
	if b := j.ring.buffer; b != nil {
		b.Quarantine() // a drive that has hung may still be reading it
		b.Release()
		j.ring.buffer = nil
	}
	j.buffers.Close()
}
