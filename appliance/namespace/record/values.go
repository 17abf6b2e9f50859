// Package record defines what the namespace stores about buckets, directories,
// versions and uploads, and how it is encoded. It holds no rules.
package record

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"time"
)

// ID names a bucket, a directory, a file or an upload. All come from one
// series, and none is used twice. A file's or directory's ID is its inode
// number, and a bucket's ID is that of its root directory.
type ID uint64

// TenantID is a tenant's 20-digit account id.
type TenantID string

// Time is nanoseconds since 1970.
type Time int64

// TimeOf converts t, clamped to the years that a Time can hold (1678 to 2262).
func TimeOf(t time.Time) Time {
	const limit = math.MaxInt64 / int64(time.Second)
	switch seconds := t.Unix(); {
	case seconds >= limit:
		return math.MaxInt64
	case seconds <= -limit:
		return math.MinInt64
	}
	return Time(t.UnixNano())
}

// Time converts t, in UTC.
func (t Time) Time() time.Time { return time.Unix(0, int64(t)).UTC() }

// VersionID names one version of a key: the null version, or the Time at which
// the version was written.
type VersionID uint64

// The ids that are not times.
const (
	Current     VersionID = 0 // no id was given
	NullVersion VersionID = 1
)

// ParseVersionID reads what String wrote.
func ParseVersionID(text string) (VersionID, bool) {
	if text == "null" {
		return NullVersion, true
	}
	n, err := strconv.ParseUint(text, 16, 63)
	id := VersionID(n)
	return id, err == nil && len(text) == 16 && id > NullVersion
}

// String returns "null" or 16 hexadecimal digits.
func (id VersionID) String() string {
	if id == NullVersion {
		return "null"
	}
	return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(id)))
}

// ETag is an MD5 if Parts is zero, and otherwise has the multipart form.
type ETag struct {
	Sum   [16]byte
	Parts int
}

// AppendText appends the tag without quotes.
func (e ETag) AppendText(b []byte) []byte {
	b = hex.AppendEncode(b, e.Sum[:])
	if e.Parts > 0 {
		b = strconv.AppendInt(append(b, '-'), int64(e.Parts), 10)
	}
	return b
}

// String returns the tag without quotes.
func (e ETag) String() string { return string(e.AppendText(make([]byte, 0, 40))) }

// In reports whether a client's list of tags, as in If-Match, holds this one or
// "*". Quotes are optional.
func (e ETag) In(list string) bool {
	own := e.String()
	for item := range strings.SplitSeq(list, ",") {
		item = strings.Trim(strings.TrimPrefix(strings.TrimSpace(item), "W/"), `"`)
		if item == own || item == "*" {
			return true
		}
	}
	return false
}

// Pair is a name and its value. The value may hold any bytes.
type Pair struct{ Name, Value string }

// Pairs is an ordered list of pairs.
type Pairs []Pair

// Get returns the value of the first pair with the name.
func (p Pairs) Get(name string) (string, bool) {
	for _, pair := range p {
		if pair.Name == name {
			return pair.Value, true
		}
	}
	return "", false
}

// Size returns the bytes in all names and values.
func (p Pairs) Size() (n int) {
	for _, pair := range p {
		n += len(pair.Name) + len(pair.Value)
	}
	return n
}

// Class is an S3 storage class, by its name. Empty means STANDARD.
type Class string

// The classes that the core treats specially.
const (
	Standard          Class = ""
	ReducedRedundancy Class = "REDUCED_REDUNDANCY"
	Glacier           Class = "GLACIER"
)

// String returns the S3 name.
func (c Class) String() string {
	if c == Standard {
		return "STANDARD"
	}
	return string(c)
}

// Grantee says whom a grant is for.
type Grantee uint8

// The grantees.
const (
	GranteeTenant Grantee = iota
	GranteeAllUsers
	GranteeAuthenticated
	GranteeLogDelivery
)

// Permission is what a grant allows.
type Permission uint8

// The permissions. FullControl is all the others together.
const (
	PermitRead Permission = 1 << iota
	PermitWrite
	PermitReadACL
	PermitWriteACL
	FullControl = PermitRead | PermitWrite | PermitReadACL | PermitWriteACL
)

// Grant is one line of an ACL.
type Grant struct {
	Grantee    Grantee
	Tenant     TenantID // of GranteeTenant
	Permission Permission
}

// ACL is a list of grants. Nil is the default, full control for the owner; an
// empty list is stored as empty.
type ACL []Grant

// LockMode is an Object Lock retention mode.
type LockMode uint8

// The modes.
const (
	Unlocked LockMode = iota
	Governance
	Compliance
)

// String returns the S3 name, which is empty for Unlocked.
func (m LockMode) String() string { return [...]string{"", "GOVERNANCE", "COMPLIANCE"}[m] }

// Retention keeps a version until a time, which is stored in milliseconds.
type Retention struct {
	Mode  LockMode
	Until time.Time
}

// Holds reports whether the retention is in force.
func (r Retention) Holds(now Time) bool { return r.Mode != Unlocked && r.Until.After(now.Time()) }

// LegalHold is a version's legal hold.
type LegalHold uint8

// The states of a legal hold.
const (
	HoldUnset LegalHold = iota
	HoldOff
	HoldOn
)

// Attributes are what POSIX knows about a file or directory and S3 doesn't.
type Attributes struct {
	Mode     uint32 // with the type's bits; zero if the mount's default mode and owner apply
	UID, GID uint32
	Device   uint32

	// A zero time in a version stands for its Written.
	Accessed, Modified, Changed Time

	// Extended holds the attributes that are neither user metadata nor tags.
	Extended Pairs
}
