package journal

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// WriteSnapshot durably replaces the snapshot, and the records up to number, by
// what write produces. That record must be durable. If write fails, nothing
// changes. It may run beside Append, but not beside itself.
func (j *Journal) WriteSnapshot(number uint64, write func(io.Writer) error) error {
	if err := j.Writable(); err != nil {
		return err
	}
	if number > j.ring.durable.Load() || number < j.archive.snapshot.Load() {
		return fmt.Errorf("a snapshot at record %d is outside the journal, which runs from %d to %d", number, j.archive.snapshot.Load(), j.ring.durable.Load())
	}
	j.room.beforeSnapshot.Store(new(j.archive.bytes.Load()))
	defer j.nudge()
	defer j.room.beforeSnapshot.Store(nil)

	w, began := &snapshotWriter{journal: j}, j.pool.Moment()
	if err := w.run(write); err != nil {
		j.free(w.stripes)
		return err
	}
	j.archive.mu.Lock()
	defer j.archive.mu.Unlock()
	// The repair that follows a drive's failure may be over, and has not seen these stripes.
	if slices.ContainsFunc(w.stripes, func(s stripe.Stripe) bool { return s.On(began.FailedSince) != 0 }) {
		j.free(w.stripes)
		return errors.New("a drive failed while the snapshot was being written")
	}
	var pieces []piece
	for _, s := range w.stripes {
		pieces = append(pieces, piece{stripe: s})
	}
	for _, p := range j.archive.pieces {
		if p.last > number {
			pieces = append(pieces, p)
		}
	}
	j.archive.broken.Store(false)
	j.archive.snapshots++
	return j.publish(pieces, w.stripes, nil, func(m *manifest) { m.Snapshot = number })
}

// snapshotWriter cuts a snapshot into stripes.
type snapshotWriter struct {
	journal *Journal
	buffer  *buffer.Buffer
	filled  int
	stripes []stripe.Stripe
	err     error
}

func (w *snapshotWriter) run(write func(io.Writer) error) error {
	defer func() { w.buffer.Release() }()
	if err := write(w); err != nil {
		return err
	}
	if w.filled > 0 && w.err == nil {
		w.emit()
	}
	return w.err
}

func (w *snapshotWriter) Write(p []byte) (written int, err error) {
	for written < len(p) && w.err == nil {
		if w.buffer == nil {
			w.buffer, w.err = w.journal.buffers.Get(w.journal.ctx, maxPiece)
			continue
		}
		n := copy(w.buffer.Bytes()[w.filled:], p[written:])
		if written, w.filled = written+n, w.filled+n; w.filled == maxPiece {
			w.emit()
		}
	}
	return written, w.err
}

// emit writes the buffer out and gives it back, since a hung drive may have spoilt it for reuse.
func (w *snapshotWriter) emit() {
	j := w.journal
	var s stripe.Stripe
	if s, w.err = j.stripes.Write(j.ctx, w.buffer, w.filled, j.shape(), space.Journal); w.err == nil {
		w.stripes = append(w.stripes, s)
	}
	w.buffer.Release()
	w.buffer, w.filled = nil, 0
}

// ReadSnapshot calls read with the snapshot's bytes, each verified before it is handed out. A slow
// reader holds nothing up, but gets ErrSuperseded if the snapshot is replaced before it is through.
func (j *Journal) ReadSnapshot(read func(io.Reader) error) error {
	a := &j.archive
	a.mu.Lock()
	r, err := &snapshotReader{journal: j, snapshot: a.snapshots}, a.unreadable
	for r.pieces < len(a.pieces) && !a.pieces[r.pieces].isSegment() {
		r.pieces++
	}
	a.mu.Unlock()
	if err != nil {
		return err
	}
	return read(r)
}

type snapshotReader struct {
	journal      *Journal
	snapshot     int // what archive.snapshots was at the start
	pieces, next int
	memory       []byte
	unread       []byte
}

func (r *snapshotReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		if r.next == r.pieces {
			return 0, io.EOF
		}
		if err := r.load(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// load reads the next piece. A repair may have moved it since the last, but keeps its place in the list.
func (r *snapshotReader) load() error {
	j := r.journal
	j.archive.mu.Lock()
	defer j.archive.mu.Unlock()
	if j.archive.snapshots != r.snapshot {
		return ErrSuperseded
	}
	return j.read(j.ctx, j.archive.pieces[r.next].stripe, func(b []byte) error {
		r.memory = append(r.memory[:0], b...)
		r.next, r.unread = r.next+1, r.memory
		return nil
	})
}
