package simulation

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
)

// This file has the programs of which one writes a file, and the others read it.

// revision returns the bytes of a file's revision, which start with its number.
func revision(number uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, number), int(3+number*397%1500))
}

// revisionIn returns the number of the revision that the bytes are, or zero if they are not a whole one.
func revisionIn(data []byte) uint64 {
	if len(data) < slotBytes {
		return 0
	}
	if number := binary.BigEndian.Uint64(data); bytes.Equal(data, revision(number)) {
		return number
	}
	return 0
}

// document is the file that a machine's author rewrites during one era.
type document struct {
	path string
	era  era
	// begun is the last revision that has been begun. Until it is finished, other mounts may see a part of it.
	begun atomic.Uint64
	last  atomic.Pointer[finished]
}

// finished is a revision that has been closed or synced.
type finished struct {
	number uint64
	start  int // the head under which it was begun
}

// excused reports whether a reader may have missed a revision: its author has been
// evicted, or a new head has stopped waiting for it to replay.
func (d *document) excused(ctx context.Context, last *finished) bool {
	return d.era.machine.lateSince(last.start+1) || d.era.overOnceHeard(ctx)
}

type author struct {
	*machine
	random  *rand.Rand
	count   int
	current atomic.Pointer[document]
	file    *descriptor // it stays open after a sync
}

func (a *author) pace() time.Duration { return 120 * time.Millisecond }

func (a *author) begin(e era) error {
	a.count++
	a.current.Store(&document{era: e, path: fmt.Sprintf("%s/documents-%s-%d", pick(a.random, buckets()...), a.name, a.count)})
	return nil
}

func (a *author) step() (err error) {
	d := a.current.Load()
	next := &finished{number: 1, start: a.lastStart()}
	if last := d.last.Load(); last != nil {
		next.number += last.number
	}
	d.begun.Store(next.number)
	switch k, data := d.era.kernel, revision(next.number); {
	case next.number == 1:
		err = a.writeNew(k, d.path, data)
	case a.file == nil && a.random.IntN(2) == 0:
		if err = a.writeNew(k, d.path+".new", data); err == nil {
			err = k.rename(d.path+".new", d.path, files.Replace)
		}
	default:
		err = a.rewrite(k, d.path, data)
	}
	if err == nil {
		d.last.Store(next)
	}
	return refused(fmt.Sprintf("write revision %d of %s", next.number, d.path), err)
}

func (a *author) writeNew(k *kernel, name string, data []byte) (err error) {
	if a.file, err = k.create(name); err != nil {
		return err
	}
	return errors.Join(a.fill(data), a.end())
}

func (a *author) rewrite(k *kernel, name string, data []byte) (err error) {
	if a.file == nil {
		a.file, err = k.open(name, files.OpenOptions{Write: true, Truncate: true})
	} else {
		_, err = k.update(a.file.inode, files.Update{Size: files.To(int64(0)), Through: a.file.File})
	}
	if err == nil {
		err = a.fill(data)
	}
	if err == nil && a.random.IntN(4) == 0 {
		return a.file.Sync()
	}
	return errors.Join(err, a.end())
}

func (a *author) fill(data []byte) error {
	offset := 0
	for piece := range slices.Chunk(data, len(data)/3+1) {
		if err := a.file.write(piece, int64(offset)); err != nil {
			return err
		}
		offset += len(piece)
		pause.For(a.Context, time.Duration(a.random.IntN(8))*time.Millisecond)
	}
	return nil
}

func (a *author) end() error {
	d := a.file
	if a.file = nil; d == nil {
		return nil
	}
	return refused("close", d.close())
}

// reader reads what the authors and S3 have written.
type reader struct {
	*machine
	random *rand.Rand
	era    era
}

func (r *reader) pace() time.Duration { return 20 * time.Millisecond }

func (r *reader) begin(e era) error {
	r.era = e
	return nil
}

func (r *reader) end() error { return nil }

func (r *reader) step() error {
	if r.random.IntN(2) == 0 {
		return r.readObject(r.random.IntN(len(r.replaced)))
	}
	d := pick(r.random, r.machines...).author.current.Load()
	if d == nil || d.last.Load() == nil {
		return nil
	}
	last := d.last.Load()
	data, err := r.era.readFile(d.path)
	if err == nil && revisionIn(data) == last.number || d.begun.Load() != last.number || d.excused(r.era.alive, last) {
		return nil
	}
	return fmt.Errorf("%w: %s has revision %d in %d bytes (error: %w), after %s has finished %d",
		errOutdated, d.path, revisionIn(data), len(data), err, d.era.machine.name, last.number)
}

// readObject reads a file that S3 replaces and deletes. It must keep its bytes while it is open.
func (r *reader) readObject(i int) error {
	name, oldest := replacedPath(i), r.replaced[i].Load()
	d, err := r.era.open(name, files.OpenOptions{Read: true})
	if errors.Is(err, fault.NoSuchKey) || errors.Is(err, fault.Stale) {
		return nil
	} else if err != nil {
		return refused("open "+name, err)
	}
	pause.For(r.era.alive, time.Duration(r.random.IntN(20))*time.Millisecond)
	data, err := d.readAll()
	if err = errors.Join(err, d.close()); err != nil {
		return refused(fmt.Sprintf("read %s, inode %d", name, d.inode.id), err)
	}
	if number := revisionIn(data); number == 0 || number < oldest {
		return fmt.Errorf("%w: %s has revision %d in %d bytes, after S3 has stored %d", errOutdated, name, number, len(data), oldest)
	}
	return nil
}
