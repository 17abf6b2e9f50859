package policy

// Action is one permission. The zero value is no permission, and is never allowed.
type Action uint8

// The permissions, each named as a policy names it after "s3:". Their numbers are never stored.
const (
	_ Action = iota

	// Granted only by a group's policy, since there is no bucket to hold one.

	ListAllMyBuckets
	CreateBucket

	// On a bucket.

	DeleteBucket
	ListBucket
	ListBucketVersions
	ListBucketMultipartUploads
	GetBucketLocation
	GetBucketPolicy
	PutBucketPolicy
	DeleteBucketPolicy
	GetBucketPolicyStatus
	GetBucketACL
	PutBucketACL
	GetBucketOwnershipControls
	PutBucketOwnershipControls
	GetBucketPublicAccessBlock
	PutBucketPublicAccessBlock
	GetBucketCORS
	PutBucketCORS
	GetBucketTagging
	PutBucketTagging
	GetBucketVersioning
	PutBucketVersioning
	GetBucketObjectLockConfiguration
	PutBucketObjectLockConfiguration
	GetEncryptionConfiguration
	PutEncryptionConfiguration
	GetLifecycleConfiguration
	PutLifecycleConfiguration
	GetBucketNotification
	PutBucketNotification
	GetReplicationConfiguration
	PutReplicationConfiguration
	DeleteReplicationConfiguration
	GetBucketCompliance
	PutBucketCompliance
	GetBucketConsistency
	PutBucketConsistency
	GetBucketLastAccessTime
	PutBucketLastAccessTime
	GetBucketMetadataNotification
	PutBucketMetadataNotification
	DeleteBucketMetadataNotification
	GetBucketLogging
	PutBucketLogging
	GetBucketWebsite
	PutBucketWebsite
	DeleteBucketWebsite
	GetBucketRequestPayment
	PutBucketRequestPayment
	GetAccelerateConfiguration
	PutAccelerateConfiguration
	GetAnalyticsConfiguration
	PutAnalyticsConfiguration
	GetInventoryConfiguration
	PutInventoryConfiguration
	GetMetricsConfiguration
	PutMetricsConfiguration
	GetIntelligentTieringConfiguration
	PutIntelligentTieringConfiguration
	GetBucketMetadataTableConfiguration
	CreateBucketMetadataTableConfiguration
	DeleteBucketMetadataTableConfiguration

	// On an object.

	GetObject
	GetObjectVersion
	GetObjectAttributes
	GetObjectVersionAttributes
	PutObject
	PutOverwriteObject
	DeleteObject
	DeleteObjectVersion
	AbortMultipartUpload
	ListMultipartUploadParts
	RestoreObject
	GetObjectACL
	GetObjectVersionACL
	PutObjectACL
	PutObjectVersionACL
	GetObjectTagging
	GetObjectVersionTagging
	PutObjectTagging
	PutObjectVersionTagging
	DeleteObjectTagging
	DeleteObjectVersionTagging
	GetObjectRetention
	PutObjectRetention
	GetObjectLegalHold
	PutObjectLegalHold
	BypassGovernanceRetention
	GetObjectTorrent
	GetObjectVersionTorrent
	GetObjectVersionForReplication
	ReplicateObject
	ReplicateDelete
	ReplicateTags
	ObjectOwnerOverrideToBucketOwner
	InitiateReplication

	// ActionCount is one more than the last Action.
	ActionCount
)

// Valid reports whether a is a permission.
func (a Action) Valid() bool { return a > 0 && a < ActionCount }

// OnObject reports whether the permission's resource is an object rather than a bucket.
func (a Action) OnObject() bool { return a >= GetObject && a < ActionCount }

// OnVersion returns the permission that takes the place of a when a request names a version.
func (a Action) OnVersion() Action {
	switch a {
	case GetObject, GetObjectAttributes, DeleteObject, GetObjectACL, PutObjectACL,
		GetObjectTagging, PutObjectTagging, DeleteObjectTagging, GetObjectTorrent:
		return a + 1 // declared in pairs
	default:
		return a
	}
}

// NamesVersion reports whether a is a permission that OnVersion returns in place of another.
func (a Action) NamesVersion() bool { return a.Valid() && (a-1).OnVersion() == a }
