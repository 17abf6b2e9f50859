package catalog

import "github.com/basaltstore/basalt/appliance/namespace/record"

// Tracker hears, inside the transaction, when a file loses or changes its name, so that whoever
// has it open can find it again after a crash.
type Tracker interface {
	// Leaving is called while the version still holds its content. An error fails the transaction.
	Leaving(e *Edit, key string, v *record.Version) error
	// Moved is called with the file's new place.
	Moved(e *Edit, to *Place) error
}

// Track sets the tracker.
func (c *Catalog) Track(t Tracker) { c.tracker.Store(&t) }

// leaving is called before a version in the tree loses a name, other than to a later state of the same file.
func (e *Edit) leaving(key string, v *record.Version) error {
	if t := e.catalog.tracker.Load(); t != nil && v != nil && v.Inode != e.moving {
		return (*t).Leaving(e, key, v)
	}
	return nil
}

func (e *Edit) moved(to *Place) error {
	if t := e.catalog.tracker.Load(); t != nil && to.Version != nil {
		return (*t).Moved(e, to)
	}
	return nil
}

// evict releases the version at a place, which it is about to leave.
func (e *Edit) evict(p *Place) error {
	if err := e.leaving(p.Key, p.Version); err != nil {
		return err
	}
	return e.release(p.Version)
}
