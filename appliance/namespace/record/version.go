package record

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/content"
)

// Summary is the part of a version that a listing shows. It is encoded first,
// so that a listing decodes nothing else.
type Summary struct {
	Inode ID
	// Written is S3's LastModified. It rises strictly within a key, so it also
	// orders and names the key's versions.
	Written      Time
	Null         bool // written while versioning was off or suspended
	DeleteMarker bool
	Unpublished  bool // a file that the mount is creating, which S3 doesn't see
	Size         int64
	ETag         ETag
	Class        Class
	Checksum     checksum.Sum // Value and Parts are missing from DecodeSummary's result
}

// ID returns the version's id.
func (s *Summary) ID() VersionID {
	if s.Null {
		return NullVersion
	}
	return VersionID(s.Written)
}

// Version is one version of an object, which is also a file. A decoded version
// belongs to its caller.
type Version struct {
	Summary
	Content    content.Content
	Encryption Encryption
	Headers    Headers
	Metadata   Pairs // names in lower case, without "x-amz-meta-"
	Tags       Pairs
	ACL        ACL
	Retention  Retention
	LegalHold  LegalHold

	Upload ID         // the multipart upload that made it
	Parts  []PartInfo // of that upload

	Attributes Attributes
	Links      uint32 // the entries that name it, once it is in the inode table; else zero

	LastAccess  Time // zero stands for Written
	Replication Replication
	Placement   string // where ILM has found or put the bytes; empty if it hasn't looked
	Remote      Remote
}

// ReportedClass returns the class that clients are told. DecodeSummary gives it as Class.
func (v *Version) ReportedClass() Class {
	if v.Remote.Only {
		return Glacier
	}
	return v.Class
}

// Clone returns a copy that shares no list with v. It takes no reference on the content.
func (v *Version) Clone() *Version {
	c := *v
	c.Metadata, c.Tags, c.ACL = slices.Clone(v.Metadata), slices.Clone(v.Tags), slices.Clone(v.ACL)
	c.Parts, c.Attributes.Extended = slices.Clone(v.Parts), slices.Clone(v.Attributes.Extended)
	return &c
}

// Headers are the standard HTTP headers that are stored with an object.
type Headers struct {
	ContentType        string
	ContentEncoding    string
	ContentLanguage    string
	ContentDisposition string
	CacheControl       string
	Expires            string
	WebsiteRedirect    string
}

func (h *Headers) fields() [7]*string {
	return [...]*string{
		&h.ContentType, &h.ContentEncoding, &h.ContentLanguage, &h.ContentDisposition,
		&h.CacheControl, &h.Expires, &h.WebsiteRedirect,
	}
}

// Cipher says whose key a version's bytes are under.
type Cipher uint8

// The ciphers.
const (
	Plain       Cipher = iota
	MasterKey          // AES256
	CustomerKey        // SSE-C
)

// Encryption describes how a version is encrypted.
type Encryption struct {
	Cipher Cipher
	// Verifier recognises the customer's key without revealing it.
	Verifier []byte
}

// PartInfo is what a completed object remembers of one part.
type PartInfo struct {
	Number   int
	Size     int64
	Checksum []byte // in the object's algorithm, if it has one
}

// Replication is a version's state in a mirror.
type Replication uint8

// The states.
const (
	NotMirrored Replication = iota
	MirrorPending
	MirrorCompleted
	MirrorFailed
	Replica // it arrived from another server's mirror
)

// Remote names a copy of a version's bytes in a cloud pool. The zero value is none.
type Remote struct {
	Pool string
	Key  string
	// Secret encrypts and authenticates the copy.
	Secret [32]byte
	// Only says that Content is empty and the bytes are read from the pool.
	Only bool
}

// Upload is a multipart upload that is under way.
type Upload struct {
	ID        ID
	Initiator Initiator
	// Template is the version to be; its Written is the upload's start.
	Template Version
}

// Initiator is who began an upload.
type Initiator struct {
	Tenant    TenantID
	Principal string
}

// Part is an uploaded part.
type Part struct {
	Number   int
	Written  Time
	ETag     ETag
	Checksum checksum.Sum
	Content  content.Content
}
