package files

import (
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// lookupResult is an entry that a transaction found and counted a lookup of. Open
// files are consulted afterwards, because their locks come before the tenant's names.
type lookupResult struct {
	node    *node
	version *record.Version // of a file
	attr    Attr            // of a directory
	seq     store.Seq
}

// childNode returns the template of a node for an entry of dir.
func childNode(dir *node, c child) *node {
	n := &node{id: c.Inode(), directory: c.Dir != 0, bucket: dir.bucket, location: location{dir.id, c.name}}
	n.noExtendedAttrs.Store(c.Version != nil && len(c.Version.Attributes.Extended) == 0)
	switch {
	case dir.id == tenantRoot:
		n.bucket = &bucketName{strings.TrimSuffix(c.name, "/"), c.Dir}
	case dir.past != nil:
		n.past = dir.past.child(c.name)
	case inPast(n.id):
		n.past = &past{}
	}
	return n
}

func (s *Session) resultOf(tx *store.Tx, dir *node, c child) (lookupResult, error) {
	seen := lookupResult{node: childNode(dir, c), version: c.Version, seq: tx.Seq()}
	if c.Dir != 0 {
		d, err := s.directoryOf(tx, seen.node)
		if err != nil {
			return seen, err
		}
		seen.attr = s.directoryAttr(d)
		seen.node.noExtendedAttrs.Store(len(d.Attributes.Extended) == 0)
	}
	return seen, nil
}

// findEntries runs a transaction that finds entries of a directory, and counts a lookup of each.
func (s *Session) findEntries(dir *node, find func(*store.Tx) ([]lookupResult, error)) (found []lookupResult, err error) {
	if dir.past == nil { // nothing moves in the past, where a search may have to read a bucket's whole history
		s.names.RLock()
		defer s.names.RUnlock()
	}
	err = s.store.ViewNoWait(func(tx *store.Tx) (err error) {
		s.actIn(tx)
		found, err = find(tx)
		return err
	})
	for i := range found {
		if err == nil && found[i].node != nil {
			found[i].node = s.remember(found[i].node)
		}
	}
	return found, err
}

// lookUpEntries is findEntries that passes their attributes to take.
func (s *Session) lookUpEntries(dir *node, find func(*store.Tx) ([]lookupResult, error), take func(index int, attr Attr)) error {
	announced := s.announcements.Load()
	found, err := s.findEntries(dir, find)
	if err != nil {
		return err
	}
	// If a change was announced before the lookups were counted, this kernel got no notice of it.
	missed := s.announcements.Load() != announced
	for i, seen := range found {
		if seen.node != nil {
			attr := s.attrOf(seen)
			attr.Uncacheable = attr.Uncacheable || missed || seen.node.past != nil
			take(i, attr)
		}
	}
	return nil
}

func (s *Session) attrOf(seen lookupResult) Attr {
	n := seen.node
	if n.directory {
		return seen.attr
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.published.Load() <= uint64(seen.seq) {
		return s.fileAttr(n, seen.version)
	}
	attr, err := s.stat(n)
	if err != nil {
		attr = s.fileAttr(n, seen.version)
		attr.Uncacheable = true
	}
	return attr
}

// Lookup returns what a name in a directory stands for, or fault.NoSuchKey.
func (s *Session) Lookup(parent Inode, name string) (attr Attr, err error) {
	dir, err := s.node(parent)
	if err != nil {
		return attr, err
	}
	err = s.lookUpEntries(dir, func(tx *store.Tx) ([]lookupResult, error) {
		c, err := s.lookup(tx, dir, name)
		if err != nil {
			return nil, err
		}
		seen, err := s.resultOf(tx, dir, c)
		return []lookupResult{seen}, err
	}, func(_ int, found Attr) { attr = found })
	return attr, err
}

func (s *Session) lookup(tx *store.Tx, dir *node, name string) (child, error) {
	f, err := s.folderOf(tx, dir)
	if err != nil {
		return child{}, err
	}
	c, err := resolve(f, name)
	if err != nil || c.Exists() {
		return c, err
	}
	if name == pastName && dir.bucket != nil && dir.id == dir.bucket.id {
		if b, err := s.bucketOf(tx, dir); err != nil || b.Versioned() {
			c.Dir = past{}.inode(dir.id)
			return c, err
		}
	}
	return c, errNoEntry()
}
