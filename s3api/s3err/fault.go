package s3err

import "github.com/basaltstore/basalt/appliance/base/fault"

type answer struct {
	code    Code
	message string // for a fault that brings none
}

// translate is the table from the core's faults to S3's codes.
func translate(kind fault.Code) (Code, string) {
	answers := [fault.Count]answer{
		fault.Internal:    {InternalError, "The request failed inside the appliance; its log has the cause."},
		fault.Full:        {InsufficientStorage, "The pool is full."},
		fault.ReadOnly:    {ServiceUnavailable, "The pool is read-only."},
		fault.Unavailable: {ServiceUnavailable, "The appliance can't serve this request now."},
		fault.Damaged:     {InternalError, "Stored data is damaged beyond repair; the appliance's log names it."},
		fault.SlowDown:    {SlowDown, "The tenant is over its request rate."},
		fault.Quota:       {QuotaExceeded, "The write would exceed a quota."},

		fault.Denied:           {AccessDenied, "Access Denied"},
		fault.NotAllowed:       {MethodNotAllowed, "Only the bucket's own tenant may do this."},
		fault.Locked:           {AccessDenied, "Object Lock protects this version."},
		fault.Compliance:       {XComplianceConflict, "The bucket's compliance settings protect this object."},
		fault.ComplianceClass:  {XComplianceReducedRedundancyForbidden, "A compliant bucket takes no reduced redundancy."},
		fault.NoLifecycle:      {XBucketLifecycleNotAllowed, "A compliant bucket can't have a lifecycle."},
		fault.NoCompliance:     {XNoSuchBucketCompliance, "The bucket has no compliance settings."},
		fault.KeyRequired:      {InvalidRequest, "The object is encrypted with a customer's key, which the request must carry."},
		fault.KeyMismatch:      {InvalidRequest, "The object isn't encrypted with the key given."},
		fault.KeyUnavailable:   {ServiceUnavailable, "The master key is missing or wrong."},
		fault.Archived:         {InvalidObjectState, "The operation doesn't fit the object's storage class."},
		fault.RestoreUnderWay:  {RestoreAlreadyInProgress, "The object is being restored already."},
		fault.InvalidArgument:  {InvalidArgument, "An argument is invalid."},
		fault.InvalidRequest:   {InvalidRequest, "The request doesn't fit the bucket or object."},
		fault.TooLarge:         {EntityTooLarge, "The upload is over the size limit."},
		fault.MetadataTooLarge: {MetadataTooLarge, "The metadata is over the size limit."},
		fault.InvalidTag:       {InvalidTag, "A tag is invalid."},
		fault.Malformed:        {MalformedXML, "The document doesn't fit its schema."},
		fault.NameTooLong:      {KeyTooLong, "The key is too long."},

		fault.NoSuchBucket:      {NoSuchBucket, "The bucket doesn't exist."},
		fault.InvalidBucketName: {InvalidBucketName, "The bucket's name is invalid."},
		fault.BucketExists:      {BucketAlreadyExists, "Another tenant has a bucket of this name."},
		fault.BucketOwned:       {BucketAlreadyOwnedByYou, "You have a bucket of this name already."},
		fault.BucketNotEmpty:    {BucketNotEmpty, "The bucket isn't empty."},
		fault.BucketState:       {InvalidBucketState, "The change contradicts the bucket's versioning or lock."},
		fault.TooManyBuckets:    {TooManyBuckets, "The tenant has as many buckets as it may."},

		fault.NoSuchKey:     {NoSuchKey, "The key doesn't exist."},
		fault.NoSuchVersion: {NoSuchVersion, "The version doesn't exist."},
		fault.DeleteMarker:  {MethodNotAllowed, "The version is a delete marker."},
		fault.Precondition:  {PreconditionFailed, "A condition of the request doesn't hold."},
		fault.Conflict:      {ConditionalRequestConflict, "A concurrent change defeated the request; send it again."},
		fault.InvalidRange:  {InvalidRange, "The range lies outside the object."},
		fault.InvalidOffset: {InvalidWriteOffset, "An append must start at the object's end."},
		fault.BadDigest:     {BadDigest, "The body doesn't match its checksum."},

		fault.NoSuchUpload:      {NoSuchUpload, "The upload doesn't exist; it may have been aborted or completed."},
		fault.InvalidPart:       {InvalidPart, "A part is missing or has another ETag."},
		fault.InvalidPartOrder:  {InvalidPartOrder, "The parts aren't in ascending order."},
		fault.InvalidPartNumber: {InvalidPart, "The object has no part of this number."},
		fault.PartTooSmall:      {EntityTooSmall, "Only the last part may be smaller than 5 MiB."},

		fault.Exists:       {PreconditionFailed, "The destination exists."},
		fault.NotEmpty:     {InvalidRequest, "The directory isn't empty."},
		fault.NotDirectory: {InvalidRequest, "The key isn't a directory."},
		fault.IsDirectory:  {InvalidRequest, "The key is a directory."},
		fault.CrossDevice:  {InvalidRequest, "This bucket's objects can't be renamed in one step."},
		fault.NotPermitted: {AccessDenied, "The operation isn't permitted."},
		fault.NotSupported: {XNotImplemented, "The operation isn't implemented."},
		fault.NoAttribute:  {InvalidArgument, "The attribute doesn't exist."},
		fault.NoData:       {InvalidRange, "There is no data at this offset."},
		fault.TooManyLinks: {InvalidRequest, "The file has too many links."},
		fault.Stale:        {ConditionalRequestConflict, "The object was replaced meanwhile; send the request again."},
		fault.WouldBlock:   {ConditionalRequestConflict, "The object is busy; send the request again."},
	}
	return answers[kind].code, answers[kind].message
}
