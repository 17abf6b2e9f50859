// Package filelock keeps the advisory locks of all mounts in one table, so that
// a lock taken through one mount excludes the users of another.
//
// Byte-range locks (fcntl) and whole-file locks (flock) never conflict with each
// other, as on a local file system. Locks live in memory. A mount that outlives
// the daemon keeps a table of its own locks, and reclaims them.
package filelock

import (
	"errors"
	"slices"
	"sync"
)

// MaxPerFile is the number of separate locked ranges that one file can have.
const MaxPerFile = 16384

// The ways in which a request for a lock fails.
var (
	ErrHeld        = errors.New("the range is locked by another owner")
	ErrDeadlock    = errors.New("waiting for the lock would deadlock")
	ErrInterrupted = errors.New("the wait for the lock was interrupted")
	ErrTooMany     = errors.New("the file or the mount has too many locked ranges")
)

// Mode says whom a lock excludes.
type Mode uint8

// The modes. Setting a range to Unlocked releases it.
const (
	Unlocked Mode = iota
	Shared
	Exclusive
)

// Owner is a process or an open file, as one mount's kernel names it.
type Owner struct {
	Mount uint64
	ID    uint64
	Flock bool
}

// Lock covers the bytes from Start to End, both included.
type Lock struct {
	Owner      Owner
	Handle     uint64 // the open file through which it was taken
	PID        uint32
	Start, End uint64
	Mode       Mode
}

func (l Lock) overlaps(other Lock) bool { return l.Start <= other.End && other.Start <= l.End }

func (l Lock) touches(other Lock) bool {
	return l.overlaps(other) || l.End+1 == other.Start && other.Start != 0 || other.End+1 == l.Start && l.Start != 0
}

func (l Lock) excludes(other Lock) bool {
	return l.Owner != other.Owner && l.Owner.Flock == other.Owner.Flock && l.overlaps(other) &&
		other.Mode != Unlocked && (l.Mode == Exclusive || other.Mode == Exclusive)
}

// Table holds the locks of every file. The zero value is empty and ready.
type Table struct {
	mu      sync.Mutex
	files   map[uint64]*lockedFile
	waiting map[Owner][]*waiter
	room    map[uint64]int // how many more locks each mount that has a limit may take
}

type lockedFile struct {
	locks   []Lock
	changed chan struct{} // made by the first waiter, closed by the next change
}

type waiter struct {
	inode uint64
	want  Lock
}

// Limit bounds the locks of a mount that has none at present. Zero lifts the limit.
func (t *Table) Limit(mount uint64, locks int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.room == nil {
		t.room = map[uint64]int{}
	}
	if t.room[mount] = locks; locks == 0 {
		delete(t.room, mount)
	}
}

// Room returns how many more locks a mount with a limit may take.
func (t *Table) Room(mount uint64) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.room[mount]
}

// Held returns a file's locks.
func (t *Table) Held(inode uint64) []Lock {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.locks(inode))
}

// Reclaim replaces one mount's locks on a file, in one step. It fails, and changes
// nothing, if a lock of another mount stands in the way.
func (t *Table) Reclaim(inode, mount uint64, locks []Lock) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.locks(inode)
	others := slices.DeleteFunc(slices.Clone(before), func(l Lock) bool { return l.Owner.Mount == mount })
	if len(others)+len(locks) > MaxPerFile {
		return ErrTooMany
	}
	for _, held := range others {
		if slices.ContainsFunc(locks, held.excludes) {
			return ErrHeld
		}
	}
	if !t.charge(mount, len(others)+len(locks)-len(before)) {
		return ErrTooMany
	}
	t.replace(inode, append(others, locks...))
	return nil
}

// charge counts locks against a mount's limit, unless they would pass it.
func (t *Table) charge(mount uint64, locks int) bool {
	if room, limited := t.room[mount]; limited {
		if locks > room {
			return false
		}
		t.room[mount] = room - locks
	}
	return true
}

// Conflict returns a lock that stands in the way of want, if there is one.
func (t *Table) Conflict(inode uint64, want Lock) (Lock, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.conflict(inode, want)
}

// Try sets want's range to want's mode, or fails with ErrHeld.
func (t *Table) Try(inode uint64, want Lock) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.try(inode, want)
}

// Wait is Try, repeated whenever the file's locks change, until cancel is closed.
func (t *Table) Wait(cancel <-chan struct{}, inode uint64, want Lock) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for {
		if err := t.try(inode, want); !errors.Is(err, ErrHeld) {
			return err
		}
		if !want.Owner.Flock && t.waitsFor(waiter{inode, want}, &search{target: want.Owner, seen: map[Owner]bool{}}) {
			return ErrDeadlock
		}
		if !t.sleep(cancel, &waiter{inode, want}) {
			return ErrInterrupted
		}
	}
}

// ReleaseOwner drops one owner's locks on a file.
func (t *Table) ReleaseOwner(inode uint64, owner Owner) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drop(inode, func(l Lock) bool { return l.Owner == owner })
}

// ReleaseHandle drops the locks that were taken through one open file.
func (t *Table) ReleaseHandle(inode, handle uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drop(inode, func(l Lock) bool { return l.Handle == handle })
}

func (t *Table) conflict(inode uint64, want Lock) (Lock, bool) {
	for _, held := range t.locks(inode) {
		if held.excludes(want) {
			return held, true
		}
	}
	return Lock{}, false
}

func (t *Table) locks(inode uint64) []Lock {
	if file := t.files[inode]; file != nil {
		return file.locks
	}
	return nil
}

func (t *Table) try(inode uint64, want Lock) error {
	if _, found := t.conflict(inode, want); found {
		if want.Owner.Flock {
			// flock(2) gives up the old lock before it converts, or two holders
			// of a shared lock would wait for each other's upgrade.
			t.drop(inode, func(l Lock) bool { return l.Owner == want.Owner })
		}
		return ErrHeld
	}
	before := t.locks(inode)
	after := overlay(before, want)
	if len(after) > MaxPerFile && len(after) > len(before) || !t.charge(want.Owner.Mount, len(after)-len(before)) {
		return ErrTooMany
	}
	t.replace(inode, after)
	return nil
}

// overlay returns locks with want laid over its owner's earlier ones, which it
// splits or absorbs.
func overlay(locks []Lock, want Lock) []Lock {
	result := make([]Lock, 0, len(locks)+2)
	merged := want
	for _, held := range locks {
		switch {
		case held.Owner == want.Owner && held.Mode == want.Mode && held.touches(want):
			merged.Start, merged.End = min(merged.Start, held.Start), max(merged.End, held.End)
		case held.Owner == want.Owner && held.overlaps(want):
			if left := held; held.Start < want.Start {
				left.End = want.Start - 1
				result = append(result, left)
			}
			if right := held; held.End > want.End {
				right.Start = want.End + 1
				result = append(result, right)
			}
		default:
			result = append(result, held)
		}
	}
	if want.Mode != Unlocked {
		result = append(result, merged)
	}
	return result
}

// drop removes locks that are all of one mount.
func (t *Table) drop(inode uint64, match func(Lock) bool) {
	locks := t.locks(inode)
	if first := slices.IndexFunc(locks, match); first >= 0 {
		mount, left := locks[first].Owner.Mount, slices.DeleteFunc(slices.Clone(locks), match)
		t.charge(mount, len(left)-len(locks))
		t.replace(inode, left)
	}
}

func (t *Table) replace(inode uint64, locks []Lock) {
	if file := t.files[inode]; file != nil && file.changed != nil {
		close(file.changed)
	}
	if len(locks) == 0 {
		delete(t.files, inode)
		return
	}
	if t.files == nil {
		t.files = map[uint64]*lockedFile{}
	}
	t.files[inode] = &lockedFile{locks: locks}
}

// sleep gives up the table until the file's locks change. It reports false if
// cancel came first.
func (t *Table) sleep(cancel <-chan struct{}, w *waiter) bool {
	file := t.files[w.inode]
	if file.changed == nil {
		file.changed = make(chan struct{})
	}
	changed := file.changed
	if t.waiting == nil {
		t.waiting = map[Owner][]*waiter{}
	}
	owner := w.want.Owner
	t.waiting[owner] = append(t.waiting[owner], w)
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		if t.waiting[owner] = slices.DeleteFunc(t.waiting[owner], func(other *waiter) bool { return other == w }); len(t.waiting[owner]) == 0 {
			delete(t.waiting, owner)
		}
	}()
	select {
	case <-changed:
		return true
	case <-cancel:
		return false
	}
}

// maxSearched is how many locks a search for a deadlock looks at before it gives up, as the kernel's does too.
const maxSearched = 4 * MaxPerFile

// search is the state of one search for a deadlock.
type search struct {
	target   Owner
	seen     map[Owner]bool
	searched int
}

// waitsFor reports whether w is blocked by the search's target, directly or through a chain
// of other waiters.
func (t *Table) waitsFor(w waiter, s *search) bool {
	if s.searched += len(t.locks(w.inode)); s.searched > maxSearched {
		return false
	}
	for _, held := range t.locks(w.inode) {
		if !held.excludes(w.want) || s.seen[held.Owner] {
			continue
		}
		if held.Owner == s.target {
			return true
		}
		for _, next := range t.waiting[held.Owner] {
			if s.seen[held.Owner] = true; t.waitsFor(*next, s) {
				return true
			}
		}
	}
	return false
}
