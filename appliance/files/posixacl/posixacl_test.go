package posixacl

import (
	"bytes"
	"errors"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// encode takes pairs of a tag and its permissions.
func encode(pairs ...byte) []byte {
	value := []byte{version, 0, 0, 0}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		value = append(value, pairs[0], 0, pairs[1], 0, 0xff, 0xff, 0xff, 0xff)
	}
	return value
}

func TestTheMaskStandsForTheGroupBits(t *testing.T) {
	original := encode(tagOwner, 7, tagUser, 7, tagOwnerGroup, 5, tagMask, 7, tagOther, 1)
	acl, err := Parse(original)
	if err != nil || acl.Permissions() != 0o771 || acl.Trivial() {
		t.Fatalf("permissions %o, error %v", acl.Permissions(), err)
	}
	if want := encode(tagOwner, 6, tagUser, 7, tagOwnerGroup, 5, tagMask, 4, tagOther, 4); !bytes.Equal(acl.WithPermissions(0o4644).Bytes(), want) {
		t.Error("chmod changed more than the owner, the mask and the others")
	}
	if got := acl.Inherit(0o666).Permissions(); got != 0o660 {
		t.Errorf("a new file gets %o, want 660", got)
	}
	if acl.Permissions() != 0o771 {
		t.Error("the original list changed")
	}
}

func TestIncompleteListsAreRefused(t *testing.T) {
	whole := encode(tagOwner, 7, tagOwnerGroup, 5, tagOther, 5)
	if acl, err := Parse(whole); err != nil || !acl.Trivial() {
		t.Fatalf("a minimal list: %v", err)
	}
	for name, value := range map[string][]byte{
		"empty":           nil,
		"cut short":       whole[:len(whole)-1],
		"another version": append([]byte{3}, whole[1:]...),
		"no owner":        encode(tagOwnerGroup, 5, tagOther, 5),
		"no mask":         encode(tagOwner, 7, tagUser, 7, tagOwnerGroup, 5, tagOther, 5),
		"out of order":    encode(tagOwnerGroup, 5, tagOwner, 7, tagOther, 5),
		"unknown tag":     encode(tagOwner, 7, tagOwnerGroup, 5, tagOther, 5, 0x40, 1),
		"unknown bits":    encode(tagOwner, 8, tagOwnerGroup, 5, tagOther, 5),
	} {
		if _, err := Parse(value); !errors.Is(err, fault.InvalidArgument) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
