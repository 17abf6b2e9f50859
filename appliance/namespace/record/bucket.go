package record

import (
	"cmp"

	"github.com/basaltstore/basalt/appliance/base/wire"
)

// Versioning is a bucket's versioning state.
type Versioning uint8

// The states. A bucket never returns to Unversioned.
const (
	Unversioned Versioning = iota
	VersioningEnabled
	VersioningSuspended
)

// Consistency is one of StorageGRID's consistency levels.
type Consistency uint8

// The levels. DefaultConsistency is a bucket's read-after-new-write, and in a
// request it means the bucket's level.
const (
	DefaultConsistency Consistency = iota
	ConsistencyReadAfterNewWrite
	ConsistencyAvailable
	ConsistencyStrongSite
	ConsistencyStrongGlobal
	ConsistencyAll
)

// ObjectLock is a bucket's Object Lock configuration.
type ObjectLock struct {
	Enabled bool
	// The default retention: a mode with either days or years.
	Mode        LockMode
	Days, Years int
}

// LegacyCompliance is StorageGRID's older, bucket-wide retention.
type LegacyCompliance struct {
	Enabled          bool
	RetentionMinutes int64
	LegalHold        bool
	AutoDelete       bool
}

// Ownership is a bucket's ownership control.
type Ownership uint8

// The controls. ACLs apply under all but BucketOwnerEnforced.
const (
	OwnershipUnset Ownership = iota
	ObjectWriter
	BucketOwnerPreferred
	BucketOwnerEnforced
)

// PublicAccess is a bucket's public access block, as a set of flags.
type PublicAccess uint8

// The flags. PublicAccessSet tells a block with all four off from none.
const (
	PublicAccessSet PublicAccess = 1 << iota
	BlockPublicACLs
	IgnorePublicACLs
	BlockPublicPolicy
	RestrictPublicBuckets
)

// Setting is a kind of document that is stored beside a bucket.
type Setting uint8

// The settings. The values are part of the on-disk format.
const (
	SettingPolicy Setting = iota
	SettingCORS
	SettingLifecycle
	SettingReplication
	SettingNotification
	SettingMetadataNotification

	// SettingCount is the number of settings.
	SettingCount
)

// Bucket is a bucket's own record.
type Bucket struct {
	ID ID
	// Revision is new after every change to the bucket or its settings.
	Revision       uint64
	UUID           [16]byte
	Tenant         TenantID
	Created        Time
	Region         string // empty for OriginalRegion
	Versioning     Versioning
	Lock           ObjectLock
	Compliance     LegacyCompliance
	Consistency    Consistency
	LastAccessTime bool // reads update a version's LastAccess
	Encrypted      bool // AES256 is the default
	Tags           Pairs
	ACL            ACL
	Ownership      Ownership
	PublicAccess   PublicAccess
}

// OriginalRegion is spelled as no region at all, in requests and in a bucket's record.
const OriginalRegion = "us-east-1"

// RegionName returns the bucket's region, spelled out.
func (b *Bucket) RegionName() string { return cmp.Or(b.Region, OriginalRegion) }

// Encode returns the bucket's record.
func (b *Bucket) Encode() []byte {
	out := wire.AppendUint([]byte{format}, b.Revision)
	out = wire.AppendUint(out, uint64(b.ID))
	out = append(out, b.UUID[:]...)
	out = wire.AppendBytes(out, b.Tenant)
	out = wire.AppendInt(out, int64(b.Created))
	out = wire.AppendBytes(out, b.Region)
	out = append(out, byte(b.Versioning), byte(b.Consistency), byte(b.Ownership), byte(b.PublicAccess))
	out = wire.AppendBool(wire.AppendBool(out, b.LastAccessTime), b.Encrypted)
	out = append(wire.AppendBool(out, b.Lock.Enabled), byte(b.Lock.Mode))
	out = wire.AppendInt(wire.AppendInt(out, int64(b.Lock.Days)), int64(b.Lock.Years))
	out = wire.AppendInt(wire.AppendBool(out, b.Compliance.Enabled), b.Compliance.RetentionMinutes)
	out = wire.AppendBool(wire.AppendBool(out, b.Compliance.LegalHold), b.Compliance.AutoDelete)
	out = appendPairs(out, b.Tags)
	if b.ACL != nil {
		out = appendACL(append(out, fieldACL), b.ACL)
	}
	return out
}

// BucketRevision reads only the revision from a bucket's record. It is zero if
// the record is malformed.
func BucketRevision(raw []byte) uint64 {
	r := open(raw)
	return r.Uint()
}

// DecodeBucket reads what Encode wrote.
func DecodeBucket(raw []byte) (Bucket, error) {
	r := open(raw)
	b := Bucket{Revision: r.Uint(), ID: ID(r.Uint())}
	copy(b.UUID[:], r.Fixed(len(b.UUID)))
	b.Tenant, b.Created, b.Region = TenantID(r.Text()), Time(r.Int()), r.Text()
	b.Versioning, b.Consistency = choice(&r, VersioningSuspended), choice(&r, ConsistencyAll)
	b.Ownership, b.PublicAccess = choice(&r, BucketOwnerEnforced), PublicAccess(r.Byte())
	b.LastAccessTime, b.Encrypted = r.Bool(), r.Bool()
	b.Lock = ObjectLock{r.Bool(), choice(&r, Compliance), int(r.Int()), int(r.Int())}
	b.Compliance = LegacyCompliance{r.Bool(), r.Int(), r.Bool(), r.Bool()}
	b.Tags = readPairs(&r)
	if r.More() {
		if r.Byte() != fieldACL {
			r.Fail()
		}
		b.ACL = readACL(&r)
	}
	return b, r.End()
}
