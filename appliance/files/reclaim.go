package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Reclaim counts a lookup of an inode that the mount knows from an earlier connection, and last
// saw under a name. It fails with fault.Stale if the inode is gone or out of the session's scope.
//
// If NeedsParent, the name's directory must be held.
func (r *Remote) Reclaim(id Inode, at Name) error {
	n, err := r.reclaim(id, at)
	if errors.Is(err, fault.Stale) && NeedsParent(at) {
		var attr Attr
		if attr, err = r.Lookup(at.Dir, at.Name); err == nil && attr.Inode == id {
			return nil
		} else if err == nil {
			r.Forget(attr.Inode, 1)
		}
		if err == nil || errors.Is(err, fault.NoSuchKey) {
			return errStale()
		}
	}
	if err != nil || n.directory {
		return err
	}
	// Its size may have changed unnoticed.
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lookups[id] == 0 {
		return nil
	}
	if n.staleSizes == nil {
		n.staleSizes = map[uint64]*sizeSet{}
	}
	n.staleSizes[r.id] = &sizeSet{overflowed: true}
	return nil
}

// NeedsParent reports whether what a name stands for can be found only by looking it up.
func NeedsParent(at Name) bool { return !Announced(at.Dir, at.Name) }

func (r *Remote) reclaim(id Inode, at Name) (n *node, err error) {
	r.names.RLock()
	defer r.names.RUnlock()
	err = r.store.ViewNoWait(func(tx *store.Tx) error {
		r.actIn(tx)
		if n, err = r.locate(tx, id, location{at.Dir, at.Name}); err != nil {
			return err
		}
		b, err := r.bucketOf(tx, n)
		if err == nil && (b == nil || b.Tenant != r.scope.Tenant || r.scope.Bucket != "" && b.ID != r.root) {
			return errStale()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count(n), nil
}

// locate returns the template of an inode's node, in whichever tenant's bucket it is. It believes
// the hint only if the entry there is the inode. The caller holds s.names.
func (s *Service) locate(tx *store.Tx, id Inode, hint location) (*node, error) {
	if n := s.find(id); n != nil {
		if n.unborn.Load() {
			return nil, errStale()
		}
		return &node{id: id, directory: n.directory, bucket: n.bucket, past: n.past, location: s.locationOf(n)}, nil
	}
	if d, err := tree.Directory(tx, id); err == nil {
		return nodeIn(tx, id, &node{id: id, directory: true, location: location{d.Parent, d.Name}})
	} else if !errors.Is(err, fault.Stale) {
		return nil, err
	}
	t, err := getTrace(tx, id)
	if err != nil {
		return nil, err
	}
	for _, at := range [...]location{t.location, hint} {
		if at.name == "" { // that is a directory's own object, and no file
			continue
		}
		if slot, err := slotOf(tx, id, at); err != nil {
			return nil, err
		} else if slot.In != 0 {
			return nodeIn(tx, at.dir, &node{id: id, location: at})
		}
	}
	if n, err := s.locateOrphan(tx, id, t); n != nil || err != nil {
		return n, err
	}
	if linked, err := tree.Linked(tx, id); err != nil || linked == nil || t.bucket == "" {
		return nil, errors.Join(err, errStale())
	}
	b, err := s.tracedBucket(tx, t)
	if err != nil {
		return nil, err
	}
	return &node{id: id, bucket: &bucketName{b.Name, b.ID}}, nil
}

// nodeIn gives a node the bucket that a directory is in.
func nodeIn(tx *store.Tx, dir Inode, n *node) (*node, error) {
	_, root, err := tree.PathWithin(tx, dir, maxReachBytes)
	if err != nil {
		return nil, err
	}
	n.bucket = &bucketName{root.Name, root.ID}
	return n, nil
}

// tracedBucket fails with fault.Stale if the bucket is gone, or if another tenant has taken its name.
func (s *Service) tracedBucket(tx *store.Tx, t trace) (*catalog.Bucket, error) {
	b, err := s.catalog.Bucket(tx, t.bucket)
	if errors.Is(err, fault.NoSuchBucket) || err == nil && b.Tenant != t.tenant {
		return nil, errStale()
	}
	return b, err
}
