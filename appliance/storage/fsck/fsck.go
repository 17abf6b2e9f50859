// Package fsck is what the checks of the metadata have in common: a problem may
// come with a fix, and fixes have an order.
package fsck

import (
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Report hears of one problem.
type Report func(problem error)

// Stage says when a fix may be applied: once no problem of an earlier stage can be fixed.
type Stage int

// The stages, in order.
const (
	// Space is the free map, on which every write and every freeing relies.
	Space Stage = iota
	// Entries name what isn't there.
	Entries
	// Orphans are directories that no entry names.
	Orphans
	// Directories count their entries.
	Directories
	// Histories have the wrong version as the current or the null one.
	Histories
	// Counts are the usage, and links and references that are counted too low.
	Counts
	// Release gives up what no record holds. It is safe only if every record could be read and
	// reached, so it waits until the namespace has no problem at all.
	Release
)

// Fixable is a problem that comes with a fix. The fix may assume that only other fixes have been written
// since the problem was found.
type Fixable struct {
	error
	Stage Stage
	Fix   func(*store.Tx) error
}

// Problem reports a problem that has no fix.
func (r Report) Problem(format string, args ...any) { r(fmt.Errorf(format, args...)) }

// Fixable reports a problem and its fix.
func (r Report) Fixable(stage Stage, fix func(*store.Tx) error, format string, args ...any) {
	r(Fixable{fmt.Errorf(format, args...), stage, fix})
}

// Counter reports that the counter at key is not what the records add up to, if it isn't.
func (r Report) Counter(key []byte, counted, found int64, what string) {
	if counted == found {
		return
	}
	r.Fixable(Counts, func(tx *store.Tx) error {
		tx.Add(key, found-counted)
		return nil
	}, "%s is counted as %d, and is %d", what, counted, found)
}

// MaxListed bounds a list of problems, which one fault can otherwise flood.
const MaxListed = 100

// List keeps the first problems that it hears of, and counts them all.
type List struct {
	First []error
	Count int
}

// Add is a Report. It ignores nil.
func (l *List) Add(problem error) {
	if problem == nil {
		return
	}
	l.Count++
	if len(l.First) < MaxListed {
		l.First = append(l.First, problem)
	}
}

// Err joins the problems, or returns nil.
func (l *List) Err() error {
	if more := l.Count - len(l.First); more > 0 {
		return errors.Join(errors.Join(l.First...), fmt.Errorf("and %d more", more))
	}
	return errors.Join(l.First...)
}
