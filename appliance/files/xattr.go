package files

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/files/posixacl"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	userPrefix     = "user."
	factPrefix     = "user.s3."
	tagPrefix      = "user.s3.tag."
	trustedPrefix  = "trusted."
	securityPrefix = "security."
	capabilityName = "security.capability"

	// maxExtendedBytes bounds the names and values that are neither user metadata nor tags.
	maxExtendedBytes = 128 << 10
	maxExtendedCount = 200 // so that the list of names fits the kernel's 64 KiB
)

// XattrOptions qualify SetXattr.
type XattrOptions struct {
	MustBeNew, MustExist bool
	DropSetGID           bool // the caller who sets an ACL isn't in the file's group
}

// describe returns a version that has an inode's attributes, user metadata and
// tags, and a way to ask whether the mount may read them. The caller holds n.mu.
func (s *Session) describe(n *node) (v *record.Version, may func(policy.Action) error, err error) {
	err = s.view(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		p, err := s.describedPlace(tx, n)
		if err != nil {
			return err
		}
		v, may = p.Version, func(action policy.Action) error {
			if n.past != nil {
				action = action.OnVersion()
			}
			if p.Key == "" {
				return nil
			}
			return s.actor.Authorize(action, b, p.Key, p.Version)
		}
		return nil
	})
	return v, may, err
}

func (s *Session) describedPlace(tx *store.Tx, n *node) (p *catalog.Place, err error) {
	if !n.directory {
		if p, _, err = s.readablePlace(tx, n); errors.Is(err, fault.Stale) && n.file != nil {
			p, err = &catalog.Place{Key: n.file.key}, nil
		}
		if err == nil && n.file != nil {
			p.Version = n.file.over(p.Version)
		}
		return p, err
	}
	d, err := s.directoryOf(tx, n)
	if err != nil {
		return nil, err
	}
	if n.past != nil || n.id == tenantRoot {
		p = catalog.OfLinked(&record.Version{Summary: record.Summary{Unpublished: true}})
	} else if p, err = s.directoryObject(tx, n.id); err != nil {
		return nil, err
	}
	p.Version.Attributes = d.Attributes
	return p, nil
}

// Xattr returns the value of an extended attribute, or fault.NoAttribute.
func (s *Session) Xattr(id Inode, name string) (string, error) {
	n, err := s.node(id)
	if err != nil {
		return "", err
	}
	described := strings.HasPrefix(name, userPrefix)
	if !described && n.noExtendedAttrs.Load() {
		return "", fault.NoAttribute
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if !described && n.file != nil {
		return found(n.file.version.Attributes.Extended.Get(name))
	}
	v, may, err := s.describe(n)
	if errors.Is(err, fault.Stale) && n.lastAttr.Load() != nil {
		return "", fault.NoAttribute
	} else if err != nil {
		return "", err
	}
	switch {
	case strings.HasPrefix(name, tagPrefix):
		err = may(policy.GetObjectTagging)
	case described:
		err = may(policy.GetObject)
	}
	if err != nil {
		return "", err
	}
	return found(xattrOf(v, name))
}

func found(value string, exists bool) (string, error) {
	if !exists {
		return "", fault.NoAttribute
	}
	return value, nil
}

func xattrOf(v *record.Version, name string) (string, bool) {
	if tag, isTag := strings.CutPrefix(name, tagPrefix); isTag {
		return v.Tags.Get(tag)
	}
	if fact, isFact := strings.CutPrefix(name, factPrefix); isFact {
		value := factOf(v, fact)
		return value, value != ""
	}
	if key, isUser := strings.CutPrefix(name, userPrefix); isUser {
		if value, exists := v.Metadata.Get(key); exists {
			return value, true
		}
	}
	return v.Attributes.Extended.Get(name)
}

// factOf returns something that S3 says about a version, or nothing.
func factOf(v *record.Version, name string) string {
	locked := v.Retention.Mode != record.Unlocked
	switch {
	case v.Unpublished:
	case name == "etag":
		return v.ETag.String()
	case name == "version_id":
		return v.ID().String()
	case name == "content_type":
		return v.Headers.ContentType
	case name == "lock_mode":
		return v.Retention.Mode.String()
	case name == "retain_until" && locked:
		return v.Retention.Until.Format(time.RFC3339Nano)
	case name == "legal_hold":
		return [...]string{record.HoldOff: "OFF", record.HoldOn: "ON"}[v.LegalHold]
	}
	return ""
}

// Xattrs lists the extended attributes that a copy should take along. Only a
// privileged caller sees the trusted ones.
func (s *Session) Xattrs(id Inode, privileged bool) (names []string, err error) {
	n, err := s.node(id)
	if err != nil {
		return nil, err
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	v, may, err := s.describe(n)
	if err != nil {
		return nil, err
	}
	add := func(prefix string, pairs record.Pairs, shown func(name string) bool) {
		for _, pair := range pairs {
			if name := prefix + pair.Name; len(name) <= 255 && !strings.Contains(name, "\x00") && shown(name) {
				names = append(names, name)
			}
		}
	}
	add("", v.Attributes.Extended, func(name string) bool { return privileged || !strings.HasPrefix(name, trustedPrefix) })
	add(userPrefix, v.Metadata, func(name string) bool { return !strings.HasPrefix(name, factPrefix) && may(policy.GetObject) == nil })
	add(tagPrefix, v.Tags, func(string) bool { return may(policy.GetObjectTagging) == nil })
	return names, nil
}

// SetXattr sets an extended attribute.
func (s *Session) SetXattr(by Caller, id Inode, name, value string, o XattrOptions) error {
	return s.changeXattr(by, id, name, o, func(v *record.Version, object bool) error {
		a := &v.Attributes
		key, isUser := strings.CutPrefix(name, userPrefix)
		switch tag, isTag := strings.CutPrefix(name, tagPrefix); {
		case isTag && object:
			v.Tags = append(v.Tags, record.Pair{Name: tag, Value: value})
		case isTag:
			return fault.New(fault.NotSupported, "a bucket's tags are set through S3")
		case isUser && object && fitsHeader(key, value):
			v.Metadata = append(v.Metadata, record.Pair{Name: key, Value: value})
		case name == posixacl.AccessName || name == posixacl.DefaultName:
			return setACL(a, name, value, o)
		case isUser || strings.HasPrefix(name, trustedPrefix) || strings.HasPrefix(name, securityPrefix):
			a.Extended = append(a.Extended, record.Pair{Name: name, Value: value})
		default:
			return fault.NotSupported
		}
		return nil
	})
}

// RemoveXattr removes an extended attribute.
func (s *Session) RemoveXattr(by Caller, id Inode, name string) error {
	// To remove an ACL that isn't there is no error.
	o := XattrOptions{MustExist: name != posixacl.AccessName && name != posixacl.DefaultName}
	return s.changeXattr(by, id, name, o, func(*record.Version, bool) error { return nil })
}

// changeXattr removes an attribute, and then calls set, which may add it again with a new value. set's
// argument object is false for a bucket's root, which has no user metadata or tags.
func (s *Session) changeXattr(by Caller, id Inode, name string, o XattrOptions, set func(v *record.Version, object bool) error) error {
	n, err := s.node(id)
	if err != nil {
		return err
	}
	if strings.HasPrefix(name, factPrefix) && !strings.HasPrefix(name, tagPrefix) {
		return fault.New(fault.NotPermitted, "the attribute is read-only")
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	event := newAuditEvent(audit.Update, "setxattr", by, n)
	n.noExtendedAttrs.Store(false)
	drafted := n.file != nil && n.file.dirty()
	_, err = s.amend(n, &event, func(v *record.Version) error {
		switch _, exists := xattrOf(v, name); {
		case exists && o.MustBeNew:
			return fault.Exists
		case !exists && o.MustExist:
			return fault.NoAttribute
		}
		metadata := slices.Clone(v.Metadata)
		v.Attributes.Extended = without(v.Attributes.Extended, "", name)
		v.Metadata, v.Tags = without(v.Metadata, userPrefix, name), without(v.Tags, tagPrefix, name)
		if err := set(v, n.id != n.bucket.id); err != nil {
			return err
		}
		switch extended := v.Attributes.Extended; {
		case extended.Size() > maxExtendedBytes || len(extended) > maxExtendedCount:
			return fault.New(fault.MetadataTooLarge, "the file's extended attributes are over their limit")
		case !drafted && !slices.Equal(metadata, v.Metadata) && (v.LegalHold == record.HoldOn || v.Retention.Holds(s.now())):
			return fault.New(fault.Locked, "a locked version's user metadata can't be changed")
		}
		return nil
	})
	return err
}

// without removes the pair whose name, after prefix, is the one given.
func without(pairs record.Pairs, prefix, name string) record.Pairs {
	name, possible := strings.CutPrefix(name, prefix)
	return slices.DeleteFunc(pairs, func(p record.Pair) bool { return possible && p.Name == name })
}

// fitsHeader reports whether a pair would come back unchanged from S3 as user metadata.
func fitsHeader(name, value string) bool {
	return name != "" && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == "" &&
		utf8.ValidString(value) && !strings.ContainsFunc(value, unicode.IsControl) && strings.TrimSpace(value) == value
}

func aclOf(a record.Attributes, name string) (posixacl.ACL, bool) {
	value, exists := a.Extended.Get(name)
	if !exists {
		return posixacl.ACL{}, false
	}
	acl, err := posixacl.Parse([]byte(value))
	return acl, err == nil
}

func setACL(a *record.Attributes, name, value string, o XattrOptions) error {
	acl, err := posixacl.Parse([]byte(value))
	switch {
	case err != nil:
		return err
	case name == posixacl.DefaultName:
		a.Extended = append(a.Extended, record.Pair{Name: name, Value: value})
		return nil
	case o.DropSetGID:
		a.Mode &^= syscall.S_ISGID
	}
	setAccessACL(a, acl)
	return nil
}

// setAccessACL keeps the list and the mode in step. It stores no list that the mode alone can say.
func setAccessACL(a *record.Attributes, acl posixacl.ACL) {
	a.Mode = a.Mode&^0o777 | acl.Permissions()
	a.Extended = without(a.Extended, "", posixacl.AccessName)
	if !acl.Trivial() {
		a.Extended = append(a.Extended, record.Pair{Name: posixacl.AccessName, Value: string(acl.Bytes())})
	}
}
