package simulation

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/objects"
)

// This file has the programs that write to the same files as those on other machines.

const (
	// processOwner owns the ranges that a machine's one locking program locks.
	processOwner = 1
	// slotBytes is the size of a counter and of a record of the journal. Each holds the number of a write.
	slotBytes   = 8
	journalPath = plainBucket + "/journal"
)

// write is one of a shared file's. They are numbered from 1.
type write struct {
	era              era
	answered, synced bool
	follows          uint64 // the write that it found in the counter
	overlaps         uint64 // a write whose program held the lock at the same time
}

// writes is the history of a shared file.
type writes struct {
	mu  sync.Mutex
	all []write
}

func (h *writes) add(w write) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.all = append(h.all, w)
	return uint64(len(h.all))
}

// finish makes a write, sometimes syncs it, and notes how far that got.
func (h *writes) finish(number uint64, d *descriptor, sync bool, request func([]byte) error) error {
	err := request(binary.BigEndian.AppendUint64(nil, number))
	answered := err == nil
	if answered && sync {
		err = d.Sync()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	w := &h.all[number-1]
	w.answered = answered && !w.era.dead()
	w.synced = w.answered && sync && err == nil && w.era.squeezes%2 == 0
	return refused(fmt.Sprint("write ", number), err)
}

// judge checks which writes a file has kept. One that was answered may be missing only with all the later ones of its era,
// if that came to a bad end, and if none of them was synced.
func (h *writes) judge(name string, kept map[uint64]bool) error {
	lost := map[era]uint64{}
	for i, w := range h.all {
		number, e := uint64(i+1), w.era
		squeezed := e.squeezes%2 == 1 || e.squeezes != e.machine.squeezes.Load()
		switch {
		case kept[number] && lost[e] != 0 && !squeezed:
			return fmt.Errorf("%w: %s has write %d of %s, but not its write %d", errLostWrite, name, number, e.machine.name, lost[e])
		case kept[number] || !w.answered:
		case w.synced:
			return fmt.Errorf("%w: %s lacks write %d of %s", errNotDurable, name, number, e.machine.name)
		case e.unmounted.Load() && !e.evicted() && !squeezed:
			return fmt.Errorf("%w: %s lacks write %d of %s, which was not evicted", errLostWrite, name, number, e.machine.name)
		default:
			lost[e] = number
		}
	}
	return nil
}

// counter is a part of a file that is read and rewritten under a lock.
type counter struct {
	writes
	path   string
	offset int64
	lock   filelock.Lock
	holder uint64 // the write whose program believes that it has the lock; under mu
}

func newCounters() []*counter {
	process := filelock.Owner{ID: processOwner}
	return []*counter{
		{path: plainBucket + "/flocked", lock: filelock.Lock{Owner: filelock.Owner{ID: processOwner, Flock: true}, End: math.MaxInt64}},
		{path: encryptedBucket + "/ranges", lock: filelock.Lock{Owner: process, End: slotBytes - 1}},
		{path: encryptedBucket + "/ranges", lock: filelock.Lock{Owner: process, Start: slotBytes, End: 2*slotBytes - 1}, offset: slotBytes},
	}
}

func (c *counter) hold(e era) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = append(c.all, write{era: e, overlaps: c.holder})
	c.holder = uint64(len(c.all))
	return c.holder
}

// letGo comes before the write. So if two programs have overlapped, the one that had lost its lock finds that out.
func (c *counter) letGo(number, found uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.all[number-1].follows = found; c.holder == number {
		c.holder = 0
	}
}

func (c *counter) valueIn(data []byte) (uint64, error) {
	if len(data) != 2*slotBytes {
		return 0, fmt.Errorf("%w: %s has %d bytes", errLostWrite, c.path, len(data))
	}
	return binary.BigEndian.Uint64(data[c.offset:]), nil
}

// judge follows the writes back from the last, each to the one that it found.
func (c *counter) judge(ctx context.Context, s3 *objects.Service) error {
	data, err := get(ctx, s3, c.path)
	if err != nil {
		return err
	}
	for i, w := range c.all {
		if w.overlaps != 0 && w.answered && c.all[w.overlaps-1].answered {
			return fmt.Errorf("%w: writes %d and %d of %s", errTwoHolders, w.overlaps, i+1, c.path)
		}
	}
	number, err := c.valueIn(data)
	kept := map[uint64]bool{}
	for ; number != 0; number = c.all[number-1].follows {
		if number > uint64(len(c.all)) || kept[number] {
			return fmt.Errorf("%w: %s had the value %d, which nobody had written", errLostWrite, c.path, number)
		}
		kept[number] = true
	}
	if err != nil {
		return err
	}
	return c.writes.judge(fmt.Sprint(c.path, " at ", c.offset), kept)
}

// locker counts under locks.
type locker struct {
	*machine
	random *rand.Rand
	era    era
	open   map[string]*descriptor
}

func (l *locker) pace() time.Duration { return 30 * time.Millisecond }

func (l *locker) begin(e era) error {
	l.era, l.open = e, map[string]*descriptor{}
	return nil
}

func (l *locker) step() (err error) {
	c := pick(l.random, l.counters...)
	d := l.open[c.path]
	if d == nil {
		if d, err = l.era.open(c.path, files.OpenOptions{Read: true, Write: true}); err != nil {
			return refused("open "+c.path, err)
		}
		l.open[c.path] = d
	}
	lock := c.lock
	lock.Mode = filelock.Exclusive
	if err := d.Lock(l.era.alive.Done(), lock); err != nil {
		return refused("lock "+c.path, err)
	}
	if err := l.count(c, d); err != nil {
		return err
	}
	if l.random.IntN(3) == 0 {
		delete(l.open, c.path)
		return refused("close "+c.path, d.close())
	}
	return refused("unlock "+c.path, d.TryLock(c.lock))
}

func (l *locker) count(c *counter, d *descriptor) error {
	e := l.era.era() // the lock may have been granted to the next session
	number := c.hold(e)
	data, err := d.readAll()
	found, short := c.valueIn(data)
	pause.For(e.alive, time.Duration(l.random.IntN(5))*time.Millisecond)
	if c.letGo(number, found); err != nil || short != nil {
		return errors.Join(refused("read "+c.path, err), short)
	}
	return c.finish(number, d, l.random.IntN(6) == 0, func(data []byte) error { return d.write(data, c.offset) })
}

func (l *locker) end() (err error) {
	for name, d := range l.open {
		err = errors.Join(err, refused("close "+name, d.close()))
	}
	return err
}

// journal is a file to which all machines append, without a lock.
type journal struct{ writes }

func (j *journal) judge(ctx context.Context, s3 *objects.Service) error {
	data, err := get(ctx, s3, journalPath)
	if err != nil {
		return err
	}
	kept := map[uint64]bool{}
	for offset := 0; offset+slotBytes <= len(data); offset += slotBytes {
		number := binary.BigEndian.Uint64(data[offset:])
		if number == 0 || number > uint64(len(j.all)) || kept[number] {
			return fmt.Errorf("%w: the journal has %d at %d", errLostWrite, number, offset)
		}
		kept[number] = true
	}
	return j.writes.judge(path.Base(journalPath), kept)
}

type appender struct {
	*machine
	random *rand.Rand
	era    era
	file   *descriptor
}

func (a *appender) pace() time.Duration { return 80 * time.Millisecond }

func (a *appender) begin(e era) error {
	a.era = e
	return nil
}

func (a *appender) step() (err error) {
	if a.file == nil {
		if a.file, err = a.era.open(journalPath, files.OpenOptions{Write: true}); err != nil {
			return refused("open the journal", err)
		}
	}
	if err := a.journal.finish(a.journal.add(write{era: a.era.era()}), a.file, a.random.IntN(8) == 0, a.file.append); err != nil || a.random.IntN(4) > 0 {
		return err
	}
	return a.end()
}

func (a *appender) end() error {
	d := a.file
	if a.file = nil; d == nil {
		return nil
	}
	return refused("close the journal", d.close())
}
