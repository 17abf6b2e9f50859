package content

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// aheadBytes and aheadFetches bound what is read ahead of one reader.
	aheadBytes   = 8 * fetchSize
	aheadFetches = 64
	// aheadIdle is how long a reader that has stopped keeps its leases.
	aheadIdle = time.Second
)

func (s *Store) readAt(ctx context.Context, l layout, size int64, slot *atomic.Pointer[readAhead],
	dst []byte, offset int64, sealing Sealing,
) (int, error) {
	if err := checkSpan(min(offset, size), 0); err != nil || offset >= size {
		return 0, err
	}
	dst = dst[:min(int64(len(dst)), size-offset)]
	end := offset + int64(len(dst))
	if slot.Load() == nil && end < size && size > spareSize {
		slot.CompareAndSwap(nil, &readAhead{store: s})
	}
	ahead := slot.Load()
	ahead.notice(ctx, l, size, offset, end)
	filled := 0
	err := l.walk(offset, end, func(e extent) error {
		at := int(e.offset - offset)
		clear(dst[filled:at])
		filled = at + int(e.length)
		return s.readExtent(ctx, e, dst[at:filled], sealing, ahead)
	})
	if err != nil {
		return 0, err
	}
	clear(dst[filled:])
	return len(dst), nil
}

// readAhead prefetches for calls of ReadAt that follow each other, as far ahead
// as they have already come. A kernel's reads may overtake each other a little.
// It keeps stored frames, so each reader must still bring its key. Its methods
// do nothing on nil.
type readAhead struct {
	store *Store

	mu      sync.Mutex
	began   int64 // where the reads began to follow each other
	reached int64 // the end of the furthest of them
	planned int64 // the end of what has been prefetched
	fetches []*prefetch
	idle    *time.Timer
}

type prefetch struct {
	fetch
	unread int64
	users  atomic.Int32 // the list and each reader
}

func (p *prefetch) leave() {
	if p.users.Add(-1) == 0 {
		p.release()
	}
}

// notice is called before each read, to detect sequential reads and prefetch for them.
func (a *readAhead) notice(ctx context.Context, l layout, size, offset, end int64) {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	streak := a.reached - a.began
	underWay := a.planned > a.began && offset >= a.reached-min(streak, aheadBytes/2) && offset <= a.planned
	if offset != a.reached && !underWay {
		a.dropBefore(MaxSize)
		a.began, a.reached, a.planned = offset, end, offset
		return
	}
	a.reached = max(a.reached, end)
	a.dropBefore(offset - aheadBytes/2)
	window := min(2*(a.reached-a.began), aheadBytes)
	if streak == 0 && end-offset < spareSize || a.planned >= min(size, a.reached+window/2) {
		return
	}
	a.planned = max(a.planned, offset)
	// A failure here is met again, and reported, by the read that needs those bytes.
	_ = a.plan(context.WithoutCancel(ctx), l, min(size, (a.reached+window)/spareSize*spareSize+spareSize))
	if a.idle == nil {
		a.idle = time.AfterFunc(a.store.aheadIdle, a.close)
	}
	a.idle.Reset(a.store.aheadIdle)
}

func (a *readAhead) plan(ctx context.Context, l layout, to int64) error {
	err := l.walk(a.planned, to, func(e extent) error {
		for a.planned = e.offset; e.chunk != 0 && a.planned < e.end(); {
			if len(a.fetches) == aheadFetches {
				return errStop
			}
			f, err := a.store.newFetch(ctx, e.clip(a.planned, to))
			if err != nil {
				return err
			}
			if ok, err := f.takeLease(ctx, a.store.memory, 0); !ok {
				return errors.Join(err, errStop)
			}
			p := &prefetch{fetch: f, unread: f.length}
			p.users.Store(1)
			a.store.startLoad(ctx, &p.fetch)
			a.fetches, a.planned = append(a.fetches, p), p.end()
		}
		return nil
	})
	if err == nil {
		a.planned = to
	}
	return err
}

func (a *readAhead) dropBefore(offset int64) {
	for len(a.fetches) > 0 && a.fetches[0].end() <= offset {
		a.fetches[0].leave()
		a.fetches = slices.Delete(a.fetches, 0, 1)
	}
}

// read fills a prefix of dst if offset has been prefetched, and returns its length.
func (a *readAhead) read(dst []byte, offset int64, sealing Sealing) (int, error) {
	if a == nil {
		return 0, nil
	}
	p, n := a.take(offset, int64(len(dst)))
	if p == nil {
		return 0, nil
	}
	defer p.leave()
	format, err := a.store.format(&p.fetch, sealing)
	if err != nil {
		return 0, err
	}
	return int(n), a.store.decode(&p.fetch, format, dst[:n], offset)
}

func (a *readAhead) take(offset, length int64) (*prefetch, int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.IndexFunc(a.fetches, func(p *prefetch) bool { return p.offset <= offset && offset < p.end() })
	if i < 0 {
		return nil, 0
	}
	p := a.fetches[i]
	length = min(length, p.end()-offset)
	if p.unread -= length; p.unread > 0 {
		p.users.Add(1)
	} else {
		a.fetches = slices.Delete(a.fetches, i, i+1)
	}
	return p, length
}

// close waits for the drives and gives back the leases. Reads may go on afterwards.
func (a *readAhead) close() {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.idle != nil {
		a.idle.Stop()
	}
	a.dropBefore(MaxSize)
	a.planned = a.began
}
