package catalog

import (
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Edit is one actor's changes to one bucket in one transaction. After any error
// the transaction must fail. The embedded editor is for what S3 doesn't see:
// unpublished entries, and POSIX attributes.
type Edit struct {
	tree.Editor
	Actor  Actor
	Bucket *Bucket

	catalog *Catalog
	// pending is the usage that the change under way has freed or taken so far.
	// It is charged once, so that a quota judges only the difference.
	pending Usage
	moving  record.ID // the file that Move is moving, which keeps its inode
}

// Edit begins an edit in a writing transaction. Announce it once that has succeeded.
func (c *Catalog) Edit(tx *store.Tx, actor Actor, b *Bucket) *Edit {
	return &Edit{Editor: tree.Editor{Tx: tx, Now: record.TimeOf(c.Now())}, Actor: actor, Bucket: b, catalog: c}
}

// Place is a key and its slot. An Edit keeps the places that it is given up to
// date, but no others.
type Place struct {
	Key string
	tree.Slot
}

// Find returns the place of a key.
func Find(tx *store.Tx, b *Bucket, key string) (*Place, error) {
	slot, err := tree.Find(tx, b.ID, key)
	return &Place{key, slot}, err
}

// At returns the place of a name in a directory. A directory's name has its slash.
func At(tx *store.Tx, dir record.ID, name string) (*Place, error) {
	prefix, _, err := tree.Path(tx, dir)
	if err != nil {
		return nil, err
	}
	entry, err := tree.Lookup(tx, dir, name)
	return &Place{prefix + name, tree.Slot{In: dir, Name: name, Entry: entry}}, err
}

// OfLinked returns a place for a version that was found in the inode table, and so has no key. It can be
// used with Amend, with Set, and with Publish of the same inode.
func OfLinked(v *record.Version) *Place {
	return &Place{Slot: tree.Slot{Entry: tree.Entry{Version: v}}}
}

// Guarded reports whether every changed key must be checked and recorded separately. That is so if the
// bucket has versioning, legacy compliance or a platform service, or if the actor may be refused some keys.
// Directories then can't be moved, and no key may be changed through a hard link.
func Guarded(actor Actor, b *Bucket) bool {
	return b.Versioned() || b.Compliance.Enabled || b.Observed() || actor.Restricted(b)
}

// Authorize asks the edit's actor about its bucket.
func (e *Edit) Authorize(action policy.Action, key string, v *record.Version) error {
	return e.Actor.Authorize(action, e.Bucket, key, v)
}

func (e *Edit) observe(cause Cause, key string, v *record.Version) error {
	observer := e.catalog.observer.Load()
	if observer == nil || !e.Bucket.Observed() {
		return nil
	}
	return (*observer)(e.Tx, Event{cause, e.Bucket, key, v, e.Actor, e.Now})
}

// chargePending adds the pending usage to the counters, or fails if that would exceed a quota.
func (e *Edit) chargePending() error {
	delta := e.pending
	e.pending = Usage{}
	return e.charge(delta)
}

// count adds a version to the pending usage, or with a negative sign takes it out.
func (e *Edit) count(v *record.Version, sign int64) {
	if !v.DeleteMarker && !v.Unpublished {
		e.pending.Objects += sign
		e.pending.Bytes += sign * v.Size
	}
}

// release gives up a version that has lost a name or its place in the history.
func (e *Edit) release(v *record.Version) error {
	if v.Links > 0 {
		rest := *v
		rest.Links--
		rest.Attributes.Changed = e.Now
		e.PutLinked(&rest)
		if rest.Links > 0 {
			e.pending.Objects--
			return nil
		}
	}
	e.count(v, -1)
	if err := e.releaseRemote(v); err != nil {
		return err
	}
	return e.catalog.Content.Drop(e.Tx, v.Content)
}

// separate returns a version that is free to leave its place: v itself, or a
// copy with a new inode if other names lead to v. The place must then be set.
func (e *Edit) separate(v *record.Version) (*record.Version, error) {
	if v.Links == 0 {
		return v, nil
	}
	own, err := e.Duplicate(v)
	if err != nil {
		return nil, err
	}
	own.Inode = record.ID(e.Tx.NewID())
	e.count(own, 1)
	return own, e.release(v)
}

// Duplicate returns a copy of v that has no links and holds its own reference on the bytes.
func (e *Edit) Duplicate(v *record.Version) (*record.Version, error) {
	own := v.Clone()
	own.Links = 0
	e.shareRemote(own)
	return own, e.catalog.Content.Share(e.Tx, own.Content)
}

// vacate empties a place, and removes the directories that this empties.
func (e *Edit) vacate(p *Place) error {
	if !p.Exists() {
		return nil
	}
	if err := e.Set(&p.Slot, tree.Entry{}); err != nil {
		return err
	}
	return e.Prune(p.In)
}
