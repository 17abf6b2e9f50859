package catalog

import (
	"unicode/utf8"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The limits on what is stored.
const (
	MaxObjectSize    = 5 << 40
	MaxMetadataSize  = 24 << 10 // names and values together
	MaxObjectTags    = 10
	MaxBucketTags    = 50
	MaxTagNameChars  = 128
	MaxTagValueChars = 256
	MaxSettingSize   = 900 << 10 // a bucket's document
	MaxLinks         = 65000

	maxLockYears = 100
)

// CheckVersion refuses a version that the bucket can't take, whatever is at its key.
func CheckVersion(b *Bucket, v *record.Version) error {
	switch {
	case v.Size > MaxObjectSize:
		return fault.New(fault.TooLarge, "an object holds at most 5 TiB")
	case v.Metadata.Size() > MaxMetadataSize:
		return fault.New(fault.MetadataTooLarge, "user metadata holds at most 24 KiB")
	case !b.Lock.Enabled && (v.Retention.Mode != record.Unlocked || v.LegalHold != record.HoldUnset):
		return fault.New(fault.InvalidRequest, "the bucket doesn't have Object Lock enabled")
	}
	if b.Compliance.Enabled {
		if v.Class == record.ReducedRedundancy {
			return fault.New(fault.ComplianceClass, "a bucket with legacy compliance doesn't take REDUCED_REDUNDANCY")
		}
		if _, set := v.Metadata.Get("creation-time"); set {
			return fault.New(fault.InvalidRequest, "a bucket with legacy compliance doesn't take a creation time")
		}
	}
	return checkTags(v.Tags, MaxObjectTags)
}

func checkTags(tags record.Pairs, most int) error {
	if len(tags) > most {
		return fault.Newf(fault.InvalidTag, "at most %d tags are allowed", most)
	}
	for i, tag := range tags {
		if _, repeated := tags[:i].Get(tag.Name); repeated {
			return fault.Newf(fault.InvalidTag, "the tag %q is given twice", tag.Name)
		}
		switch {
		case !utf8.ValidString(tag.Name) || !utf8.ValidString(tag.Value):
			return fault.New(fault.InvalidTag, "tags must be UTF-8")
		case tag.Name == "" || utf8.RuneCountInString(tag.Name) > MaxTagNameChars:
			return fault.Newf(fault.InvalidTag, "a tag's key has 1 to %d characters", MaxTagNameChars)
		case utf8.RuneCountInString(tag.Value) > MaxTagValueChars:
			return fault.Newf(fault.InvalidTag, "a tag's value has at most %d characters", MaxTagValueChars)
		}
	}
	return nil
}
