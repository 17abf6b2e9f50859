// Package posixacl keeps a file's POSIX access control list and its mode in
// step. The kernel enforces the list; it leaves inheritance and the effect of
// chmod to the file system.
package posixacl

import (
	"encoding/binary"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// The extended attributes that hold the lists.
const (
	AccessName  = "system.posix_acl_access"
	DefaultName = "system.posix_acl_default"
)

// The layout and the tags of linux/posix_acl_xattr.h and linux/posix_acl.h.
const (
	version    = 2
	headerSize = 4
	entrySize  = 8

	tagOwner      = 0x01
	tagUser       = 0x02
	tagOwnerGroup = 0x04
	tagGroup      = 0x08
	tagMask       = 0x10
	tagOther      = 0x20
)

// ACL is a list in the encoding of its extended attribute. No method changes
// its receiver.
type ACL struct {
	encoded []byte
	// Where the permissions are that stand for the mode's owner, group and
	// other bits. Those of the group are the mask's, if there is one.
	classes [3]int
}

// Parse checks that value is a complete list.
func Parse(value []byte) (ACL, error) {
	invalid := fault.New(fault.InvalidArgument, "the value is not a POSIX ACL")
	if len(value) < headerSize || (len(value)-headerSize)%entrySize != 0 || binary.LittleEndian.Uint32(value) != version {
		return ACL{}, invalid
	}
	acl := ACL{encoded: value}
	var seen, previous uint16
	for at := headerSize; at < len(value); at += entrySize {
		tag := binary.LittleEndian.Uint16(value[at:])
		if tag < previous || binary.LittleEndian.Uint16(value[at+2:]) > 7 {
			return ACL{}, invalid
		}
		switch tag {
		case tagOwner:
			acl.classes[0] = at + 2
		case tagOwnerGroup, tagMask:
			acl.classes[1] = at + 2
		case tagOther:
			acl.classes[2] = at + 2
		case tagUser, tagGroup:
		default:
			return ACL{}, invalid
		}
		seen, previous = seen|tag, tag
	}
	const required = tagOwner | tagOwnerGroup | tagOther
	if seen&required != required || seen&(tagUser|tagGroup) != 0 && seen&tagMask == 0 {
		return ACL{}, invalid
	}
	return acl, nil
}

// Bytes returns the value of the extended attribute.
func (a ACL) Bytes() []byte { return a.encoded }

// Trivial reports whether a mode alone says all that the list does.
func (a ACL) Trivial() bool { return len(a.encoded) == headerSize+3*entrySize }

// Permissions returns the nine mode bits that the list stands for.
func (a ACL) Permissions() uint32 {
	var mode uint32
	for _, at := range a.classes {
		mode = mode<<3 | uint32(a.encoded[at])
	}
	return mode
}

// WithPermissions returns the list as chmod leaves it.
func (a ACL) WithPermissions(mode uint32) ACL {
	a.encoded = slices.Clone(a.encoded)
	for class, at := range a.classes {
		a.encoded[at] = byte(mode >> (6 - 3*class) & 7)
	}
	return a
}

// Inherit returns the access list of a file that is created with mode in a
// directory whose default list is a.
func (a ACL) Inherit(mode uint32) ACL { return a.WithPermissions(a.Permissions() & mode) }
