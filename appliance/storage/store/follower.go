package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// followerTick is how long a follower gathers records. Most keys of a record are written again
// by the next ones, and reach the index only once for each batch.
const followerTick = 500 * time.Millisecond

var errNoIndex = errors.New("the standby has no index to write to")

// FollowerConfig says where a follower keeps its index.
type FollowerConfig struct {
	// Dir is the directory that the store gets when this node opens the pool.
	Dir string
	// OverlayBytes is that of [Config]. It sizes the index's buffers, which the store inherits.
	OverlayBytes int
	Log          *slog.Logger // may be nil
}

// Progress says how far a follower has got.
type Progress struct {
	// Usable says that it has an index. Otherwise the other fields are zero.
	Usable bool
	Pool   [16]byte
	// Record is the last record applied, and Hash is its hash.
	Record, Hash uint64
	// Checkpointed is the record from which it would go on after a crash.
	Checkpointed uint64
	// Reached is the last record of which the index held any part when it was opened.
	Reached uint64
	// Verified says that the index has been read and compared with its digests since it was opened.
	Verified bool
}

// Follower applies a [Feed] of another node's store to an index, so that [Open] finds little to replay.
//
// After an error that says that the state directory is full or read-only, the follower keeps what it
// has, and Open says when it can go on. After any other it gives the index up, and must be loaded
// anew. One goroutine at a time may use it.
type Follower struct {
	config Config
	open   *recovery // nil unless an index is open
	loaded *sums     // of the entries so far, during a load

	reached    uint64
	progress   indexProgress
	lastBatch  time.Time
	check      *verification // is running, or has not been looked at yet
	lastVerify time.Time
}

// NewFollower returns a follower that touches nothing until Open.
func NewFollower(config FollowerConfig) *Follower {
	return &Follower{config: Config{Dir: config.Dir, OverlayBytes: config.OverlayBytes, CacheBytes: 64 << 10, Log: config.Log}.withDefaults()}
}

// Open prepares for a feed. It opens the index unless that is open, and fails if the state directory
// can't be written. An index that is missing or damaged is no error; Progress shows it.
func (f *Follower) Open() error {
	f.AbortLoad()
	if f.open != nil {
		return f.judge(f.writeBatch())
	}
	r, err := openCheckpoint(f.config)
	if useless(err) {
		if !errors.Is(err, os.ErrNotExist) {
			f.config.Log.Warn("the standby's metadata index is of no use", "directory", f.config.Dir, "reason", err)
		}
		return nil
	} else if err != nil {
		return err
	}
	f.open, f.reached = r, r.index.Reached()
	f.progress = indexProgress{checkpointed: r.at.number, at: time.Now()}
	return nil
}

func (f *Follower) usable() bool { return f.open != nil && f.loaded == nil }

// Progress returns how far the follower has got.
func (f *Follower) Progress() Progress {
	if !f.usable() {
		return Progress{}
	}
	return Progress{
		Usable: true, Pool: f.open.pool, Record: f.open.at.number, Hash: f.open.at.hash,
		Checkpointed: f.progress.checkpointed, Reached: f.reached, Verified: f.open.verified,
	}
}

// Apply takes the next record, of which it keeps no part.
func (f *Follower) Apply(record []byte) error {
	if !f.usable() {
		return errNoIndex
	}
	err := f.open.apply(f.open.at.number+1, record)
	if err == nil && f.open.pendingBytes >= f.config.OverlayBytes/maxTables {
		err = f.writeBatch()
	}
	return f.judge(err)
}

// Tend does what is due: it writes the gathered records to the index, moves the checkpoint, and has
// the index verified. It is to be called a few times a second, with the number of the store's last
// durable record and the feed's CheckpointWanted.
func (f *Follower) Tend(last, checkpointWanted uint64) error {
	if !f.usable() {
		return nil
	}
	p := &f.progress
	wanted := p.checkpointed < checkpointWanted && checkpointWanted <= f.open.at.number
	// Until it has caught up, an index that was left by a crash may hold parts of later records.
	verify := f.open.at.number >= last && f.check == nil && (!f.open.verified || time.Since(f.lastVerify) > verifyInterval)
	var err error
	if wanted || verify || time.Since(f.lastBatch) >= followerTick {
		err = f.writeBatch()
	}
	if err == nil && p.checkpointed < f.open.at.number && (wanted || p.bytes >= checkpointBytes || time.Since(p.at) >= checkpointAge) {
		err = f.checkpoint()
	}
	if err == nil && verify {
		f.check, err = startVerification(f.open.index, f.open.at.sums)
	}
	if err == nil && f.check != nil && f.check.ended() {
		err = f.endVerification()
	}
	return f.judge(err)
}

func (f *Follower) writeBatch() error {
	if err := f.open.index.Err(); err != nil {
		return err
	}
	f.lastBatch = time.Now()
	if len(f.open.pending) == 0 {
		return f.open.index.CheckRoom(0)
	}
	f.progress.bytes += f.open.pendingBytes
	return f.open.writePending()
}

func (f *Follower) checkpoint() error {
	if err := f.writeBatch(); err != nil {
		return err
	}
	if err := f.open.index.Checkpoint(f.open.at.appendTo(f.open.pool[:])); err != nil {
		return err
	}
	f.progress = indexProgress{checkpointed: f.open.at.number, at: time.Now()}
	return nil
}

// endVerification stops the verification if one is running, and returns the damage that it has found.
func (f *Follower) endVerification() error {
	if f.check == nil {
		return nil
	}
	complete, err := f.check.stop()
	if f.check = nil; complete {
		f.open.verified, f.lastVerify = true, time.Now()
	}
	return err
}

// judge gives the index up after any error but one that may pass.
func (f *Follower) judge(err error) error {
	if err != nil && !index.Unwritable(err) {
		f.config.Log.Warn("the standby's metadata index is given up", "directory", f.config.Dir, "reason", err)
		f.discard()
	}
	return err
}

// discard closes and erases the index. What can't be erased is found wanting again when it is opened.
func (f *Follower) discard() {
	if err := errors.Join(index.Condemn(f.config.Dir), f.release(), index.Erase(f.config.Dir)); err != nil {
		f.config.Log.Warn("could not remove the standby's metadata index", "directory", f.config.Dir, "error", err)
	}
}

// release closes the index as it is.
func (f *Follower) release() error {
	if f.open == nil {
		return nil
	}
	_ = f.endVerification() // an index that is opened again is verified again
	ix := f.open.index
	f.open, f.loaded = nil, nil
	return ix.Close()
}

// BeginLoad replaces the index by an empty one, given the first block of [Feed.Reload].
//
// The old index is not kept meanwhile. It is loaded anew only if the journal's records
// can't bring it up to date, so it is of no use to a takeover, and would need room for two.
func (f *Follower) BeginLoad(block []byte) (err error) {
	r := &recovery{Config: f.config}
	if r.at, err = decodePosition(block[copy(r.pool[:], block):]); err != nil {
		return err
	}
	_ = f.release() // it is about to be erased
	if r.index, err = index.Create(f.config.index()); err != nil {
		return err
	}
	f.open, f.loaded, f.reached = r, new(sums), 0
	return nil
}

// Load takes a further block, of which it keeps no part. An error ends the load.
func (f *Follower) Load(block []byte) error {
	if f.loaded == nil {
		return errNoIndex
	}
	err := f.open.loadBlock(bytes.Clone(block), f.loaded)
	if err != nil {
		f.discard()
	}
	return err
}

// EndLoad compares what was loaded with the digests, and only then writes the checkpoint that makes it an index.
func (f *Follower) EndLoad() error {
	if f.loaded == nil {
		return errNoIndex
	}
	err := compareSums(f.loaded, &f.open.at.sums)
	if err == nil {
		err = f.checkpoint()
	}
	if err != nil {
		f.discard()
		return fmt.Errorf("load the standby's index: %w", err)
	}
	f.loaded = nil
	return nil
}

// AbortLoad erases a load that has not ended, if there is one.
func (f *Follower) AbortLoad() {
	if f.loaded != nil {
		f.discard()
	}
}

// handOver gives the open index to a store. If there is none that is fit for it, it closes what it has and returns nil.
func (f *Follower) handOver(config Config) *recovery {
	f.AbortLoad()
	if f.open == nil {
		return nil
	}
	if f.judge(f.endVerification()) != nil || f.judge(f.writeBatch()) != nil {
		_ = f.release() // the store's own attempt finds the cause
		return nil
	}
	r := f.open
	f.open, r.Config = nil, config
	r.index.ResizeCache(config.CacheBytes)
	return r
}

// Close makes a checkpoint and closes the index, unless a store has taken it. Open may follow.
func (f *Follower) Close() error {
	f.AbortLoad()
	if f.open == nil {
		return nil
	}
	if f.judge(f.endVerification()) == nil {
		_ = f.judge(f.checkpoint()) // the last checkpoint stands, or the index is gone
	}
	return f.release()
}
