package index

import (
	"fmt"
	"sync"
)

// ledger knows how many entries Badger's tables should hold: those that were flushed, less those that
// compactions chose to drop. A compaction that can't read one of its tables, or can't write one,
// carries on without those entries and reports success. Only this count shows it.
type ledger struct {
	mu        sync.Mutex
	unflushed []written // oldest first
	expected  int64
	dropping  map[int]int64 // by compactor: what its unfinished compaction has dropped
}

// written is one transaction. All its entries have one timestamp, and are flushed together.
type written struct {
	stamp   uint64
	entries int64
}

func (l *ledger) wrote(stamp uint64, entries int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unflushed = append(l.unflushed, written{stamp, entries})
}

func (l *ledger) dropped(compactor int, entries int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropping[compactor] += entries
}

func (l *ledger) compacted(compactor int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expected -= l.dropping[compactor]
	delete(l.dropping, compactor)
}

// balance judges tables that were just seen to hold so many entries, up to the timestamp flushed.
// They are unsettled if a compaction has put some of its tables in place and not said so yet.
func (l *ledger) balance(flushed uint64, entries int64) (settled bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.unflushed) > 0 && l.unflushed[0].stamp <= flushed {
		l.expected, l.unflushed = l.expected+l.unflushed[0].entries, l.unflushed[1:]
	}
	least := l.expected
	for _, dropped := range l.dropping {
		least -= dropped
	}
	if entries < least {
		return false, fmt.Errorf("%w: a compaction has lost %d entries", ErrDamaged, least-entries)
	}
	return entries == l.expected, nil
}

// nextToFlush returns the oldest transaction that the tables lacked at the last balance.
func (l *ledger) nextToFlush() (stamp uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.unflushed) == 0 {
		return 0, false
	}
	return l.unflushed[0].stamp, true
}
