// Package fault names the ways in which the core refuses or fails a request.
// Each front end maps a Code, in one place, to an S3 error or an errno.
package fault

import (
	"errors"
	"fmt"
)

// Code is a kind of failure. It is an error itself, so errors.Is(err, fault.NoSuchKey) works.
type Code uint8

// The kinds of failure.
const (
	Internal Code = iota // anything that has no code of its own

	Full        // no room in the pool
	ReadOnly    // too few drives to write, or a salvage
	Unavailable // stopping, or a drive that the request demands is missing
	Damaged     // stored bytes beyond repair
	SlowDown    // a rate limit
	Quota       // a tenant's or a bucket's quota

	Denied           // a policy, an ACL or the lack of either
	NotAllowed       // allowed by a policy, but never to another tenant
	Locked           // Object Lock protects the version
	Compliance       // legacy compliance protects the object
	ComplianceClass  // reduced redundancy in a compliant bucket
	NoLifecycle      // lifecycle in a compliant bucket
	NoCompliance     // the bucket has no legacy compliance
	KeyRequired      // the bytes are under a customer's key, and none was given
	KeyMismatch      // the customer's key isn't the one that the bytes are under
	KeyUnavailable   // the master key is missing or wrong
	Archived         // the bytes are in a cloud pool's archive, or a restore doesn't apply
	RestoreUnderWay  // a restore has been asked for already
	InvalidArgument  // a value that is never valid
	InvalidRequest   // a valid value that doesn't fit the state of the bucket or object
	TooLarge         // an object, part or file over its limit
	MetadataTooLarge // user metadata or extended attributes over their limit
	InvalidTag
	Malformed // a document that doesn't fit its schema
	NameTooLong

	NoSuchBucket
	InvalidBucketName
	BucketExists // another tenant's
	BucketOwned  // the caller's own
	BucketNotEmpty
	BucketState // the change contradicts the bucket's versioning or lock
	TooManyBuckets

	NoSuchKey
	NoSuchVersion
	DeleteMarker // the version asked for is a delete marker
	Precondition
	Conflict // a concurrent change defeated the request; it may be sent again
	InvalidRange
	InvalidOffset // an append that doesn't start at the object's end
	BadDigest

	NoSuchUpload
	InvalidPart
	InvalidPartOrder
	InvalidPartNumber
	PartTooSmall

	Exists
	NotEmpty
	NotDirectory
	IsDirectory
	CrossDevice // a rename that can't be one step
	NotPermitted
	NotSupported
	NoAttribute
	NoData // no data or hole at or after an offset
	TooManyLinks
	Stale      // the inode has been replaced
	WouldBlock // a lock that someone else holds

	// Count is the number of codes, for tables that must cover them all.
	Count
)

func (c Code) Error() string { return fmt.Sprintf("fault %d", uint8(c)) }

// Error is a failure with a message that is fit to show to the client.
type Error struct {
	Code    Code
	Message string
}

// New returns an error of the kind given.
func New(code Code, message string) error { return &Error{code, message} }

// Newf is New with a formatted message.
func Newf(code Code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// Wrap returns an error of the kind given that has its cause in its chain, or nil if cause is nil.
// A client is shown only the message.
func Wrap(code Code, message string, cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", New(code, message), cause)
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// CodeOf returns the code in err's chain, or Internal if it has none.
func CodeOf(err error) Code {
	code, _ := errors.AsType[Code](err)
	return code
}
