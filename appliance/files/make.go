package files

import (
	"context"
	"crypto/md5"
	"strings"
	"syscall"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files/posixacl"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// maxTargetBytes is the length of the longest symbolic link.
const maxTargetBytes = 4095

// maxPathBytes keeps a new key well inside what the history of versions can hold.
const maxPathBytes = 8192

// maxReachBytes bounds the path of a directory in which anything can be opened or changed. Moving
// directories into each other makes paths of any length, and each such call has to read its own.
const maxReachBytes = 4 * maxPathBytes

// Spec describes a new inode.
type Spec struct {
	Caller
	Mode, Umask uint32 // Mode has the type's bits
	Device      uint32
	Target      string // of a symbolic link
}

// attributes returns those of a new inode in a directory that has the ones given.
func (spec *Spec) attributes(parent record.Attributes, now record.Time) record.Attributes {
	a := record.Attributes{Mode: spec.Mode, UID: spec.UID, GID: spec.GID, Device: spec.Device, Accessed: now, Modified: now, Changed: now}
	directory := isType(a.Mode, syscall.S_IFDIR)
	if parent.Mode&syscall.S_ISGID != 0 {
		a.GID = parent.GID
		if directory {
			a.Mode |= syscall.S_ISGID
		}
	}
	inherited, found := aclOf(parent, posixacl.DefaultName)
	if !found || isType(a.Mode, syscall.S_IFLNK) {
		a.Mode &^= spec.Umask
		return a
	}
	if directory {
		a.Extended = record.Pairs{{Name: posixacl.DefaultName, Value: string(inherited.Bytes())}}
	}
	setAccessACL(&a, inherited.Inherit(a.Mode))
	return a
}

// newVersion returns an empty file for a directory.
func (s *Session) newVersion(tx *store.Tx, dir record.ID, spec *Spec) (*record.Version, error) {
	d, err := tree.Directory(tx, dir)
	if err != nil {
		return nil, err
	}
	v := catalog.NewDirectoryObject()
	v.Attributes = spec.attributes(s.directoryAttributes(d.Attributes), s.timeOf(spec.Caller))
	return v, nil
}

// date has the replay of a change to names give the directories the modification time that they had from its first run.
// That time is the mount's word, so nothing else in the edit may go by it.
func (c Caller) date(e *catalog.Edit) {
	switch call := c.Call; {
	case call == nil:
	case call.Replay:
		e.Modified = call.Time
	default:
		call.Time = e.Now
	}
}

// freePlace returns the place of a name that must be free.
func (s *Service) freePlace(tx *store.Tx, at sought) (*catalog.Place, error) {
	p, err := s.placeIn(tx, at)
	switch {
	case err != nil:
		return nil, err
	case p.Exists():
		return nil, fault.Exists
	}
	return p, checkLength(p)
}

func checkLength(p *catalog.Place) error {
	if len(p.Key) > maxPathBytes {
		return fault.Newf(fault.NameTooLong, "a path in a bucket has at most %d bytes", maxPathBytes)
	}
	return nil
}

// Make creates anything but an open file, and publishes it at once. A directory
// at the top of a tenant's mount is a bucket.
func (s *Session) Make(parent Inode, name string, spec Spec) (Attr, error) {
	dir, err := s.node(parent)
	if err != nil {
		return Attr{}, err
	}
	event := newAuditEvent(audit.Put, "mknod", spec.Caller, dir)
	var made child
	var attr Attr
	var target linkTarget
	switch {
	case isType(spec.Mode, syscall.S_IFDIR):
		event.operation = "mkdir"
	case isType(spec.Mode, syscall.S_IFLNK):
		event.operation = "symlink"
		if target, err = s.stageTarget(dir, name, spec.Target); err != nil {
			return Attr{}, err
		}
		defer target.Discard()
	}
	at := s.seek(dir.id, name)
	s.names.RLock()
	defer s.names.RUnlock()
	if dir.id == tenantRoot && isType(spec.Mode, syscall.S_IFDIR) {
		event.bucket = name
		made, attr, err = s.makeBucket(dir, name, &spec)
	} else {
		err = s.apply(dir, func(e *catalog.Edit) (err error) {
			spec.date(e)
			made, attr, err = s.make(e, at, &spec, target, &event)
			return err
		})
	}
	if err == nil {
		s.remember(childNode(dir, made))
	}
	return attr, s.logEvent(&event, err)
}

func (s *Session) make(e *catalog.Edit, at sought, spec *Spec, target linkTarget, event *auditEvent) (child, Attr, error) {
	dir, name := at.dir, at.name
	p, err := s.freePlace(e.Tx, at)
	if err != nil {
		return child{}, Attr{}, err
	}
	v, err := s.newVersion(e.Tx, dir, spec)
	if err != nil {
		return child{}, Attr{}, err
	}
	how := target.storage
	if target.Staged != nil {
		v.ETag.Sum = md5.Sum([]byte(spec.Target))
		v.Content, err = target.Commit(e.Tx)
	} else {
		how, err = s.storageAtOpen(0, e.Bucket, p.Key, v)
	}
	if err != nil {
		return child{}, Attr{}, err
	}
	v.Encryption = encryption(how.encrypts())
	directory := isType(spec.Mode, syscall.S_IFDIR)
	id := s.newInode(spec.Caller)
	s.putReceipt(e.Tx, spec.Call, id, false)
	if directory {
		p.Key, p.Missing, p.Name, e.NextDirectory = p.Key+"/", name+"/", "", id
	} else {
		v.Inode = id
	}
	event.key, event.version = p.Key, v
	if err := e.Publish(p, v, catalog.CausePut); err != nil || !directory {
		return child{name, p.Entry}, s.versionAttr(v), err
	}
	return s.setDirectoryAttributes(e, p.In, name, v.Attributes)
}

// setDirectoryAttributes gives a new directory its attributes.
func (s *Session) setDirectoryAttributes(e *catalog.Edit, id record.ID, name string, a record.Attributes) (child, Attr, error) {
	d, err := tree.Directory(e.Tx, id)
	if err != nil {
		return child{}, Attr{}, err
	}
	d.Attributes = a
	e.PutDirectory(d)
	return child{name + "/", tree.Entry{Dir: id}}, s.directoryAttr(d), nil
}

func (s *Session) makeBucket(root *node, name string, spec *Spec) (made child, attr Attr, err error) {
	if err := s.checkWritable(root); err != nil {
		return made, attr, err
	}
	var e *catalog.Edit
	err = s.store.UpdateNoWait(func(tx *store.Tx) (err error) {
		s.actIn(tx)
		if e, err = s.catalog.CreateBucket(tx, s.actor, name, record.Bucket{}); err == nil {
			s.putReceipt(tx, spec.Call, e.Bucket.ID, false)
			made, attr, err = s.setDirectoryAttributes(e, e.Bucket.ID, name, spec.attributes(record.Attributes{}, e.Now))
		}
		return err
	})
	if err == nil {
		s.catalog.Announce(e)
	}
	return made, attr, err
}

// linkTarget is a symbolic link's text, and how it was stored.
type linkTarget struct {
	*content.Staged
	storage storage
}

// stageTarget writes the text of a symbolic link that is to have a name in dir.
func (s *Session) stageTarget(dir *node, name, text string) (target linkTarget, err error) {
	if len(text) > maxTargetBytes {
		return target, fault.Newf(fault.NameTooLong, "a symbolic link has at most %d bytes", maxTargetBytes)
	}
	if text == "" || strings.Contains(text, "\x00") {
		return target, fault.New(fault.InvalidArgument, "a symbolic link can't be empty or hold a zero byte")
	}
	if err := s.checkWritable(dir); err != nil {
		return target, err
	}
	err = s.view(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, dir)
		if b == nil {
			return err
		}
		prefix, err := s.prefix(tx, dir.id)
		if err == nil {
			target.storage.Decision, err = s.decide(b, prefix+name, new(record.Version), int64(len(text)))
		}
		return err
	})
	if err == nil {
		target.Staged, err = s.content.Ingest(context.Background(), strings.NewReader(text), int64(len(text)), target.storage.Options)
	}
	return target, err
}
