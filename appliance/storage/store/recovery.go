package store

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// errStale says that an intact index doesn't lead to this journal's end.
var errStale = errors.New("the index doesn't belong to the journal")

var errForked = fmt.Errorf("%w: their histories differ", errStale)

// recovery is an index on its way to the journal's end.
type recovery struct {
	Config
	index    *index.Index
	pool     [16]byte // whose index it is, if it existed before
	at       *position
	verified bool // the index has been compared with its sums

	pending      map[string][]byte // replayed, and not written yet
	pendingBytes int
	// done and total measure a rebuild, in bytes of the snapshot and then in records.
	done, total int64
}

// recordWeight is what one record adds to a rebuild's progress.
const recordWeight = 16 << 10

// openCheckpoint opens the existing index, of whichever pool, at its checkpoint.
func openCheckpoint(config Config) (_ *recovery, err error) {
	r := &recovery{Config: config}
	var note []byte
	if r.index, note, err = index.Open(config.index()); err != nil {
		return nil, err
	}
	defer r.closeAfter(&err)
	if r.at, err = decodePosition(note[copy(r.pool[:], note):]); err != nil {
		return nil, fmt.Errorf("%w: its checkpoint can't be read: %w", errStale, err)
	}
	return r, nil
}

// openIndex opens the existing index of the journal's pool, or takes it from the follower that has it open.
func openIndex(config Config) (r *recovery, err error) {
	if config.Follower != nil {
		r = config.Follower.handOver(config)
	}
	if r == nil {
		if r, err = openCheckpoint(config); err != nil {
			return nil, err
		}
	}
	r.Progress = nil
	if pool, _ := r.Journal.Identity(); pool != r.pool {
		return nil, errors.Join(fmt.Errorf("%w: it is another pool's", errStale), r.index.Close())
	}
	return r, nil
}

// resume opens the existing index and replays the records after its checkpoint.
func resume(ctx context.Context, config Config) (_ *recovery, err error) {
	r, err := openIndex(config)
	if err != nil {
		return nil, err
	}
	defer r.closeAfter(&err)
	snapshot, last := r.Journal.Bounds()
	if r.at.number < snapshot || r.at.number > last {
		return nil, fmt.Errorf("%w: it is at record %d, and the journal runs from %d to %d", errStale, r.at.number, snapshot, last)
	}
	if r.at.number == last && last > snapshot && r.contradicted() {
		return nil, errForked
	}
	if err := r.replay(ctx, r.at.number); err != nil {
		return nil, err
	}
	if r.verified {
		return r, nil
	}
	reader, err := r.index.Reader()
	if err != nil {
		return nil, err
	}
	defer reader.Release()
	r.verified, err = verifyAtStart(ctx, reader, &r.at.sums)
	return r, err
}

// contradicted reports whether the journal's last record is not the checkpoint's.
// Any later record would tell by naming its predecessor. One that can't be read
// is no reason to give up an intact index.
func (r *recovery) contradicted() (differs bool) {
	_ = r.Journal.Replay(r.at.number-1, func(_ uint64, payload []byte) error {
		differs = xxh3.Hash(payload) != r.at.hash
		return nil
	})
	return differs
}

// rebuild makes a new index from the snapshot and the records after it.
func rebuild(ctx context.Context, config Config) (_ *recovery, err error) {
	r := &recovery{Config: config, at: new(position), verified: true}
	if r.index, err = index.Create(config.index()); err != nil {
		return nil, err
	}
	defer r.closeAfter(&err)
	snapshot, last := r.Journal.Bounds()
	r.total = int64(last-snapshot) * recordWeight
	if snapshot > 0 {
		err := r.Journal.ReadSnapshot(func(from io.Reader) error { return r.load(ctx, bufio.NewReader(from), snapshot) })
		if err != nil {
			return nil, fmt.Errorf("read the snapshot of record %d: %w", snapshot, err)
		}
	}
	if err := r.replay(ctx, snapshot); err != nil {
		if !r.Salvage || errors.Join(ctx.Err(), r.writePending()) != nil {
			return nil, err
		}
		r.Log.Error("the changes after one that can't be read are lost", "record", r.at.number, "of", last, "error", err)
	}
	reader, err := r.index.Reader()
	if err != nil {
		return nil, err
	}
	defer reader.Release()
	found := new(sums)
	if err := found.add(reader, nil, []byte(afterAllKeys), func(_, _ []byte) error { return ctx.Err() }); err != nil {
		return nil, err
	}
	// The records are the truth. Their sums are wrong only if a writer was misled about the value it replaced.
	if err := compareSums(found, &r.at.sums); err != nil {
		r.Log.Error("a write was based on a damaged index before this rebuild; run basalt check --repair", "detail", err)
		r.at.sums = *found
	}
	return r, nil
}

func (r *recovery) closeAfter(err *error) {
	if *err != nil {
		*err = errors.Join(*err, r.index.Close())
	}
}

func (r *recovery) load(ctx context.Context, from io.Reader, number uint64) error {
	block, err := readBlock(from)
	if err != nil {
		return err
	}
	if r.at, err = decodePosition(block); err != nil {
		return err
	}
	r.total += r.at.sums.bytes()
	var found sums
	for ctx.Err() == nil {
		if block, err = readBlock(from); errors.Is(err, io.EOF) {
			if found != r.at.sums || r.at.number != number {
				return fault.New(fault.Damaged, "it disagrees with its digest")
			}
			return nil
		} else if err != nil {
			return err
		}
		if err := r.loadBlock(block, &found); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// loadBlock writes a snapshot's block of entries to the index, which keeps parts of it, and adds them to found.
func (r *recovery) loadBlock(block []byte, found *sums) error {
	var malformed error
	entries, size := wire.NewReader(block), 0
	err := r.write(func(set func(key, value []byte)) {
		malformed = readEntries(&entries, func(key, value []byte) {
			found[key[0]] = found[key[0]].plus(sumOf(key, value))
			size += entryBytes(key, value)
			set(key, value)
		})
	})
	if err := errors.Join(err, malformed); err != nil {
		return err
	}
	r.report(int64(size))
	return nil
}

func (r *recovery) replay(ctx context.Context, after uint64) error {
	err := r.Journal.Replay(after, func(number uint64, payload []byte) error {
		if err := r.apply(number, payload); err != nil {
			return fmt.Errorf("record %d of the journal: %w", number, err)
		}
		r.report(recordWeight)
		if r.pendingBytes >= r.OverlayBytes/maxTables {
			return errors.Join(r.writePending(), ctx.Err())
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	if _, last := r.Journal.Bounds(); r.at.number != last {
		return fault.Newf(fault.Damaged, "the journal ends at record %d instead of %d", r.at.number, last)
	}
	return r.writePending()
}

func (r *recovery) apply(number uint64, payload []byte) error {
	record := wire.NewReader(payload)
	h, err := readHeader(&record)
	if err != nil {
		return err
	}
	if number != r.at.number+1 || h.previous != r.at.hash {
		return errForked
	}
	r.at.advance(h, xxh3.Hash(payload))
	if r.pending == nil {
		r.pending = make(map[string][]byte)
	}
	return readEntries(&record, func(key, value []byte) {
		r.pending[string(key)] = bytes.Clone(value)
		r.pendingBytes += entryBytes(key, value) + indexEntryBytes
	})
}

// writePending keeps the entries if it fails, so that it can be tried again.
func (r *recovery) writePending() error {
	err := r.write(func(set func(key, value []byte)) {
		for _, key := range slices.Sorted(maps.Keys(r.pending)) {
			set([]byte(key), r.pending[key])
		}
	})
	if err == nil {
		clear(r.pending)
		r.pendingBytes = 0
	}
	return err
}

func (r *recovery) write(fill func(set func(key, value []byte))) error {
	if err := r.index.Write(r.at.number, fill); err != nil {
		return err
	}
	reader, err := r.index.Reader()
	if err == nil {
		reader.Release() // lets compaction drop what has been replaced
	}
	return err
}

func (r *recovery) report(work int64) {
	if r.done += work; r.Progress != nil {
		r.Progress(r.done, r.total)
	}
}
