package files

import (
	"errors"
	"math"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files/substitute"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// child is an entry under the name that the tree gives it: a directory's ends in a slash.
type child struct {
	name string
	tree.Entry
}

// folder is a directory's entries in one transaction: a live directory's, a
// tenant's buckets, or those of a directory at an earlier time.
type folder interface {
	// get returns the zero entry if there is none.
	get(name string) (tree.Entry, error)
	// each visits the entries from a name on, in order, until visit returns false.
	each(from string, visit func(child) bool) error
}

func (s *Session) folderOf(tx *store.Tx, dir *node) (folder, error) {
	switch {
	case !dir.directory:
		return nil, fault.NotDirectory
	case dir.id == tenantRoot:
		return bucketFolder{tx, s}, nil
	case dir.past == nil:
		return liveFolder{tx, dir.id}, nil
	}
	b, err := s.bucketOf(tx, dir)
	return pastFolder{tx, s.catalog, b, *dir.past, s.now()}, err
}

type liveFolder struct {
	tx *store.Tx
	id record.ID
}

func (f liveFolder) get(name string) (tree.Entry, error) { return tree.Lookup(f.tx, f.id, name) }

func (f liveFolder) each(from string, visit func(child) bool) error {
	// The empty name is the directory's own object.
	return tree.Children(f.tx, f.id, max(from, "\x00"), func(name string, e tree.Entry) bool { return visit(child{name, e}) })
}

type bucketFolder struct {
	tx      *store.Tx
	session *Session
}

func (f bucketFolder) get(name string) (tree.Entry, error) {
	name, directory := strings.CutSuffix(name, "/")
	if !directory {
		return tree.Entry{}, nil
	}
	switch b, err := f.session.catalog.Bucket(f.tx, name); {
	case errors.Is(err, fault.NoSuchBucket) || err == nil && b.Tenant != f.session.scope.Tenant:
		return tree.Entry{}, nil
	case err != nil:
		return tree.Entry{}, err
	default:
		return tree.Entry{Dir: b.ID}, nil
	}
}

// each compares names without their slash, which is the order of the catalog.
func (f bucketFolder) each(from string, visit func(child) bool) error {
	buckets, err := f.session.catalog.Buckets(f.tx, f.session.scope.Tenant)
	last, _, resumed := strings.Cut(from, "/")
	for _, b := range buckets {
		if (!resumed || b.Name > last) && !visit(child{b.Name + "/", tree.Entry{Dir: b.ID}}) {
			break
		}
	}
	return err
}

// lookupLiteral returns the entry that has exactly this name, without considering substitute names. A
// directory hides a file of the same name.
func lookupLiteral(f folder, name string) (child, error) {
	if entry, err := f.get(name + "/"); err != nil || entry.Exists() {
		return child{name + "/", entry}, err
	}
	entry, err := f.get(name)
	return child{name, entry}, err
}

func checkName(name string) error {
	switch {
	case len(name) > substitute.MaxName:
		return fault.Newf(fault.NameTooLong, "a name has at most %d bytes", substitute.MaxName)
	case !substitute.Spellable(name) || strings.Contains(name, "/"):
		return fault.New(fault.InvalidArgument, "that is not a file name")
	}
	return nil
}

// resolve returns the entry that a file name stands for. If there is none, the
// child has the name itself and an empty entry.
func resolve(f folder, name string) (child, error) {
	if err := checkName(name); err != nil {
		return child{}, err
	}
	found, err := lookupLiteral(f, name)
	if err != nil || found.Exists() || !substitute.Resembles(name) {
		return found, err
	}
	differs := func(c child) bool {
		var shown string
		if shown, err = shownName(f, c.name); shown == name {
			found = c
		}
		return err == nil && shown != name
	}
	exact, prefix := substitute.Candidates(name)
	for _, candidate := range exact {
		var entry tree.Entry
		if entry, err = f.get(candidate); err != nil || entry.Exists() && !differs(child{candidate, entry}) {
			return found, err
		}
	}
	scanErr := f.each(prefix, func(c child) bool { return strings.HasPrefix(c.name, prefix) && differs(c) })
	return found, errors.Join(err, scanErr)
}

// shownName returns the file name of an entry that exists.
func shownName(f folder, entry string) (string, error) {
	if name, directory := strings.CutSuffix(entry, "/"); substitute.Spellable(entry) {
		if directory {
			return name, nil
		}
		if sameName, err := f.get(name + "/"); err != nil || !sameName.Exists() {
			return name, err
		}
	}
	for attempt := byte(0); ; attempt++ {
		name := substitute.Name(entry, attempt)
		if sameName, err := lookupLiteral(f, name); err != nil || !sameName.Exists() || attempt == math.MaxUint8 {
			return name, err
		}
	}
}

// sought is a file name in a live directory, made ready for a transaction that writes.
type sought struct {
	location
	behind string // the entry for which it was found to be a substitute, if any
	err    error
}

// seek looks for the entry behind a substitute name. That may read much of the
// directory, so it isn't done in the transaction, which holds up all other writers.
func (s *Service) seek(dir record.ID, name string) sought {
	at := sought{location: location{dir, name}, err: checkName(name)}
	if at.err == nil && substitute.Resembles(name) {
		at.err = s.store.ViewNoWait(func(tx *store.Tx) error {
			c, err := resolve(liveFolder{tx, dir}, name)
			if c.Exists() {
				at.behind = c.name
			}
			return err
		})
	}
	return at
}

// find is resolve that believes the search only as far as it still holds.
func (at sought) find(f folder) (child, error) {
	if at.err != nil {
		return child{}, at.err
	}
	literal, err := lookupLiteral(f, at.name)
	if err != nil || literal.Exists() || at.behind == "" {
		return literal, err
	}
	entry, err := f.get(at.behind)
	if err != nil || !entry.Exists() {
		return literal, err
	}
	if shown, err := shownName(f, at.behind); err != nil || shown != at.name {
		return literal, err
	}
	return child{at.behind, entry}, nil
}

// placeIn returns the place that a file name stands for.
func (s *Service) placeIn(tx *store.Tx, at sought) (*catalog.Place, error) {
	c, err := at.find(liveFolder{tx, at.dir})
	if err != nil {
		return nil, err
	}
	return s.place(tx, tree.Slot{In: at.dir, Name: c.name, Entry: c.Entry})
}

// Announced reports whether a session hears of every change to what the name
// stands for, so that its kernel may remember that.
func Announced(dir Inode, name string) bool {
	return !inPast(dir) && name != pastName && !substitute.Resembles(name)
}
