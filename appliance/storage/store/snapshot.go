package store

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

const (
	// blockBytes is the size at which a snapshot's block is ended.
	blockBytes = 256 << 10
	// snapshotRetry is the pause after a snapshot that failed.
	snapshotRetry = time.Second
)

// snapshotBytes bounds the size of a snapshot of so many bytes of entries.
func snapshotBytes(entries int64) int64 { return maxHeaderBytes + entries + 4*(entries/blockBytes) }

func (s *Store) runSnapshots(ctx context.Context) {
	var lastFailure string
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wakeSnapshots:
		}
		if !s.config.Journal.SnapshotDue() {
			continue
		}
		began := time.Now()
		err := s.snapshot(ctx)
		if err == nil || ctx.Err() != nil {
			s.log.Debug("a snapshot of the metadata has ended", "took", time.Since(began))
			lastFailure = ""
			continue
		}
		if err.Error() != lastFailure {
			lastFailure = err.Error()
			s.log.Warn("could not write a snapshot of the metadata, and will try again", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(snapshotRetry):
			wake(s.wakeSnapshots)
		}
	}
}

// Snapshot replaces the journal's durable records by a snapshot now. The store
// does so by itself whenever the journal asks.
func (s *Store) Snapshot(ctx context.Context) error {
	l, _, err := s.enter()
	if err != nil {
		return err
	}
	defer s.leave(l)
	return s.snapshot(ctx)
}

// snapshot copies the index as it is at a checkpoint. The checkpoint is then not
// before the snapshot, so that a restart needs no rebuild.
func (s *Store) snapshot(ctx context.Context) error {
	s.snapshotting.Lock()
	defer s.snapshotting.Unlock()
	l, err := s.checkpointedLayers()
	if err != nil {
		return err
	}
	defer l.reader.Release()
	if last, _ := s.config.Journal.Bounds(); l.indexed.number == 0 || l.indexed.number < last {
		return nil
	}
	s.awaitFollowers(ctx, l.indexed.number)
	return s.config.Journal.WriteSnapshot(l.indexed.number, func(w io.Writer) error {
		return s.eachBlock(ctx, l, func(block []byte) error {
			if _, err := w.Write(binary.BigEndian.AppendUint32(nil, uint32(len(block)))); err != nil {
				return err
			}
			_, err := w.Write(block)
			return err
		})
	})
}

// eachBlock visits the blocks of a snapshot of the index: its position, and then its entries.
// A block is valid until visit returns.
func (s *Store) eachBlock(ctx context.Context, l *layers, visit func(block []byte) error) error {
	block := make([]byte, 0, 2*blockBytes)
	if err := visit(l.indexed.appendTo(block)); err != nil {
		return err
	}
	err := s.audit(ctx, l, func(key, value []byte) error {
		if block = appendEntry(block, key, value); len(block) < blockBytes {
			return nil
		}
		full := block
		block = block[:0]
		return visit(full)
	})
	if err == nil && len(block) > 0 {
		err = visit(block)
	}
	return err
}

// checkpointedLayers moves the checkpoint, and returns the layers there with their reader held.
func (s *Store) checkpointedLayers() (*layers, error) {
	s.indexing.Lock()
	defer s.indexing.Unlock()
	if err := s.updateIndexLocked(true); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.layers.reader.Hold()
	return s.layers, nil
}

// readBlock returns a snapshot's next block in a new buffer, or io.EOF.
func readBlock(r io.Reader) ([]byte, error) {
	var length [4]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(length[:])
	if size == 0 || size > MaxRecordBytes {
		return nil, fault.Newf(fault.Damaged, "a block of %d bytes is impossible", size)
	}
	block := make([]byte, size)
	if _, err := io.ReadFull(r, block); err != nil {
		return nil, fmt.Errorf("in a block: %v", err) //nolint:errorlint // an EOF here is not the end
	}
	return block, nil
}
