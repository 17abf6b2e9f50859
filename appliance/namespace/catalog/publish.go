package catalog

import (
	"crypto/md5"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// CheckWrite returns the error that keeps the actor from writing a place's key:
// its permissions, write-once or legacy compliance.
func CheckWrite(actor Actor, b *Bucket, p *Place) error {
	current := p.Current()
	if err := actor.Authorize(policy.PutObject, b, p.Key, current); err != nil {
		return err
	}
	if err := checkReplica(actor, b); err != nil || current == nil {
		return err
	}
	if b.Compliance.Enabled {
		return fault.New(fault.Compliance, "an object in a bucket with legacy compliance can't be overwritten")
	}
	return actor.Authorize(policy.PutOverwriteObject, b, p.Key, current)
}

// checkReplica keeps other servers' mirrors out of a bucket with legacy compliance. A mirror
// sends a key again whenever it changes, and such a bucket would keep only the first state.
func checkReplica(actor Actor, b *Bucket) error {
	if b.Compliance.Enabled && actor.Origin().Replica {
		return fault.New(fault.Denied, "access denied: a bucket with legacy compliance can't be the destination of a mirror")
	}
	return nil
}

// Publish makes v the current version of a place's key. It takes over the
// caller's reference on v's content, and drops or archives what was there.
//
// v must not be the place's own Version. With a zero Inode it gets a new one;
// with the place's, it is that file's new state, under all its names. Publish
// sets Written, Null, Size, Links and the bucket's default retention.
func (e *Edit) Publish(p *Place, v *record.Version, cause Cause) error {
	if err := CheckWrite(e.Actor, e.Bucket, p); err != nil {
		return err
	}
	return e.publish(p, v, cause)
}

func (e *Edit) publish(p *Place, v *record.Version, cause Cause) error {
	if v.Inode == 0 {
		v.Inode = record.ID(e.Tx.NewID())
	}
	if !v.Remote.Only {
		v.Size = v.Content.Size()
	}
	v.Unpublished, v.Links, v.LastAccess, v.Placement, v.Replication = false, 0, 0, "", e.initialReplication()
	if err := e.checkNew(v); err != nil {
		return err
	}
	if err := e.keepLinks(p, v); err != nil {
		return err
	}
	v.Null = e.Bucket.Versioning != record.VersioningEnabled
	if err := e.supersede(p, v); err != nil {
		return err
	}
	e.count(v, 1)
	if err := e.chargePending(); err != nil {
		return err
	}
	if err := e.observe(cause, p.Key, v); err != nil {
		return err
	}
	return e.Set(&p.Slot, tree.Entry{Version: v})
}

// initialReplication returns the replication state of a version that the actor writes. It is Replica if the
// actor is another server's mirror.
func (e *Edit) initialReplication() record.Replication {
	if e.Actor.Origin().Replica {
		return record.Replica
	}
	return record.NotMirrored
}

func (e *Edit) checkNew(v *record.Version) error {
	if lock := e.Bucket.Lock; lock.Mode != record.Unlocked && v.Retention.Mode == record.Unlocked {
		v.Retention = record.Retention{Mode: lock.Mode, Until: e.Now.Time().AddDate(lock.Years, 0, lock.Days)}
	}
	if v.Encryption.Cipher == record.CustomerKey && e.Bucket.Settings[record.SettingReplication] != nil {
		return fault.New(fault.InvalidRequest, "a mirrored bucket doesn't take objects under a customer's key")
	}
	return CheckVersion(e.Bucket, v)
}

// keepLinks is for a file with hard links that is being rewritten. It passes the links on to the new
// version, so that the old one is released like any version without links.
func (e *Edit) keepLinks(p *Place, v *record.Version) error {
	old := p.Version
	if old == nil || old.Links == 0 || old.Inode != v.Inode {
		return nil
	}
	if !Guarded(e.Actor, e.Bucket) {
		v.Links = old.Links
	} else if old.Links > 1 || p.In == 0 {
		return errLinked()
	}
	unlinked := *old
	unlinked.Links = 0
	e.PutLinked(&unlinked)
	p.Version = &unlinked
	return nil
}

func errLinked() error {
	return fault.New(fault.NotPermitted, "hard links can't be made or written through in a bucket with history, guards or observers")
}

// supersede archives or releases the version that v replaces, and sets v.Written to a time after all of the
// key's other versions. v may be a delete marker. The caller then sets the slot.
func (e *Edit) supersede(p *Place, v *record.Version) error {
	old := p.Version
	v.Written = e.Now
	if old != nil {
		v.Written = max(v.Written, old.Written+1)
	}
	// A delete marker leaves a file that is being created where it is.
	if old != nil && old.Inode != v.Inode && (!v.DeleteMarker || !old.Unpublished) {
		if err := e.leaving(p.Key, old); err != nil {
			return err
		}
	}
	if !e.Bucket.Versioned() {
		if old == nil {
			return nil
		}
		return e.release(old)
	}

	h, err := openHistory(e.Tx, e.Bucket, p.Key)
	if err != nil {
		return err
	}
	v.Written, h.marker = max(v.Written, h.marker+1), 0
	if v.Null {
		if err := e.dropNull(h); err != nil {
			return err
		}
	}
	if v.DeleteMarker {
		h.put(v)
		h.marker, old = v.Written, p.Current()
	}
	if old != nil {
		err = e.archive(h, old, v.Null)
	}
	h.save()
	return err
}

// dropNull removes the null version from a history, because another takes its id.
func (e *Edit) dropNull(h *history) error {
	null, err := h.get(record.NullVersion)
	if null == nil || err != nil {
		return err
	}
	h.delete(null)
	return e.release(null)
}

// archive moves a version from the tree into the history, unless nothing is to keep it.
func (e *Edit) archive(h *history, old *record.Version, nullReplaced bool) error {
	if old.Unpublished || old.Null && nullReplaced {
		return e.release(old)
	}
	own, err := e.separate(old)
	if err == nil {
		h.put(own)
	}
	return err
}

// KeepDirectory makes a directory an object, if it isn't one, so that it
// outlasts its last key. This adds no bytes and asks no permission.
func (e *Edit) KeepDirectory(dir record.ID) error {
	if dir == e.Bucket.ID {
		return nil
	}
	p, err := At(e.Tx, dir, "")
	if err != nil || p.Exists() {
		return err
	}
	return e.publish(p, NewDirectoryObject(), CausePut)
}

// NewDirectoryObject returns an empty version to stand for a directory.
func NewDirectoryObject() *record.Version {
	return &record.Version{Summary: record.Summary{ETag: record.ETag{Sum: md5.Sum(nil)}}}
}
