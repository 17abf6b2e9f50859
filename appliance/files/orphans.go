package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// This file lets a mount that is resuming find its files, whatever has become of their names.
//
// A file that loses its last name while a mount is absent, be it to that mount's own replay, is open
// nowhere. Its bytes are in its saved draft, from which it is loaded when the mount asks for it.

// locateOrphan returns nil unless the inode is a file of which only its trace and its draft are left.
func (s *Service) locateOrphan(tx *store.Tx, id Inode, t trace) (*node, error) {
	if t.bucket == "" {
		return nil, nil
	}
	saved, err := getDraft(tx, id)
	if saved == nil || saved.version == nil {
		return nil, err
	}
	if slot, err := slotOf(tx, id, saved.location); err != nil || slot.Exists() {
		return nil, err
	}
	b, err := s.tracedBucket(tx, t)
	if err != nil {
		return nil, err
	}
	return &node{id: id, bucket: &bucketName{b.Name, b.ID}}, nil
}

// openOrphan opens a known file that has no name from its draft. It returns nil if there is none, or the file is open already.
func (r *Remote) openOrphan(id Inode) (*Handle, error) {
	n := r.find(id)
	if n == nil || n.directory {
		return nil, nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.file != nil {
		return nil, nil
	}
	r.names.RLock()
	defer r.names.RUnlock()
	loaded := &node{id: id}
	session, err := r.readDraft(loaded)
	if session == nil {
		return nil, err
	}
	if !loaded.file.gone {
		loaded.file.release()
		return nil, nil
	}
	n.file = loaded.file
	r.mu.Lock()
	n.traced = true
	r.mu.Unlock()
	return session.newHandle(n, OpenOptions{}, storage{}), nil
}

// reach runs a call on a file, such that the mount can make it again under the next service. again says that this is such a time.
func (r *Remote) reach(id Inode, again bool, call func() error) error {
	if !again {
		if err := r.checkFindable(id); err != nil {
			return err
		}
		return call()
	}
	if !r.Replaying() {
		return call()
	}
	h, err := r.openOrphan(id)
	if err != nil {
		return err
	}
	if err = call(); h != nil {
		err = errors.Join(err, h.Close())
	}
	return err
}

// checkFindable fails with fault.Stale for a file with hard links that has lost the name by which it was last reached.
// Nothing would tell the next service which bucket it is in. The kernel then looks one of its other names up.
func (r *Remote) checkFindable(id Inode) error {
	r.mu.Lock()
	n := r.nodes[id]
	traceable := n == nil || n.directory || n.past != nil || n.remoteHandles > 0
	r.mu.Unlock()
	if traceable {
		return nil
	}
	return r.view(func(tx *store.Tx) error {
		slot, err := slotOf(tx, id, r.locationOf(n))
		if err == nil && slot.Exists() && slot.In == 0 {
			return fault.New(fault.Stale, "the file has lost the name by which it was known")
		}
		return err
	})
}

func (c Caller) replays() bool { return c.Call != nil && c.Call.Replay }

// Open is Session.Open for a mount on another machine, and so are the methods that follow.
func (r *Remote) Open(id Inode, o OpenOptions) (h *Handle, _ error) {
	err := r.reach(id, o.Reopen || o.replays(), func() (err error) {
		o.Reopen = o.Reopen || o.replays()
		h, err = r.Session.Open(id, o)
		return err
	})
	return h, err
}

// Update changes an inode's attributes and returns them.
func (r *Remote) Update(id Inode, u Update) (attr Attr, _ error) {
	err := r.reach(id, u.replays(), func() (err error) {
		attr, err = r.Session.Update(id, u)
		return err
	})
	return attr, err
}

// Link gives a file one more name.
func (r *Remote) Link(by Caller, id, parent Inode, name string) (attr Attr, _ error) {
	err := r.reach(id, by.replays(), func() (err error) {
		attr, err = r.Session.Link(by, id, parent, name)
		return err
	})
	return attr, err
}

// SetXattr sets an extended attribute.
func (r *Remote) SetXattr(by Caller, id Inode, name, value string, o XattrOptions) error {
	return r.reach(id, by.replays(), func() error { return r.Session.SetXattr(by, id, name, value, o) })
}

// RemoveXattr removes an extended attribute.
func (r *Remote) RemoveXattr(by Caller, id Inode, name string) error {
	return r.reach(id, by.replays(), func() error { return r.Session.RemoveXattr(by, id, name) })
}
