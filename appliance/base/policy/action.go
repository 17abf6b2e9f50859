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

// actionNames spells each permission as a policy does.
var actionNames = [ActionCount]string{
	ListAllMyBuckets:                       "s3:ListAllMyBuckets",
	CreateBucket:                           "s3:CreateBucket",
	DeleteBucket:                           "s3:DeleteBucket",
	ListBucket:                             "s3:ListBucket",
	ListBucketVersions:                     "s3:ListBucketVersions",
	ListBucketMultipartUploads:             "s3:ListBucketMultipartUploads",
	GetBucketLocation:                      "s3:GetBucketLocation",
	GetBucketPolicy:                        "s3:GetBucketPolicy",
	PutBucketPolicy:                        "s3:PutBucketPolicy",
	DeleteBucketPolicy:                     "s3:DeleteBucketPolicy",
	GetBucketPolicyStatus:                  "s3:GetBucketPolicyStatus",
	GetBucketACL:                           "s3:GetBucketAcl",
	PutBucketACL:                           "s3:PutBucketAcl",
	GetBucketOwnershipControls:             "s3:GetBucketOwnershipControls",
	PutBucketOwnershipControls:             "s3:PutBucketOwnershipControls",
	GetBucketPublicAccessBlock:             "s3:GetBucketPublicAccessBlock",
	PutBucketPublicAccessBlock:             "s3:PutBucketPublicAccessBlock",
	GetBucketCORS:                          "s3:GetBucketCORS",
	PutBucketCORS:                          "s3:PutBucketCORS",
	GetBucketTagging:                       "s3:GetBucketTagging",
	PutBucketTagging:                       "s3:PutBucketTagging",
	GetBucketVersioning:                    "s3:GetBucketVersioning",
	PutBucketVersioning:                    "s3:PutBucketVersioning",
	GetBucketObjectLockConfiguration:       "s3:GetBucketObjectLockConfiguration",
	PutBucketObjectLockConfiguration:       "s3:PutBucketObjectLockConfiguration",
	GetEncryptionConfiguration:             "s3:GetEncryptionConfiguration",
	PutEncryptionConfiguration:             "s3:PutEncryptionConfiguration",
	GetLifecycleConfiguration:              "s3:GetLifecycleConfiguration",
	PutLifecycleConfiguration:              "s3:PutLifecycleConfiguration",
	GetBucketNotification:                  "s3:GetBucketNotification",
	PutBucketNotification:                  "s3:PutBucketNotification",
	GetReplicationConfiguration:            "s3:GetReplicationConfiguration",
	PutReplicationConfiguration:            "s3:PutReplicationConfiguration",
	DeleteReplicationConfiguration:         "s3:DeleteReplicationConfiguration",
	GetBucketCompliance:                    "s3:GetBucketCompliance",
	PutBucketCompliance:                    "s3:PutBucketCompliance",
	GetBucketConsistency:                   "s3:GetBucketConsistency",
	PutBucketConsistency:                   "s3:PutBucketConsistency",
	GetBucketLastAccessTime:                "s3:GetBucketLastAccessTime",
	PutBucketLastAccessTime:                "s3:PutBucketLastAccessTime",
	GetBucketMetadataNotification:          "s3:GetBucketMetadataNotification",
	PutBucketMetadataNotification:          "s3:PutBucketMetadataNotification",
	DeleteBucketMetadataNotification:       "s3:DeleteBucketMetadataNotification",
	GetBucketLogging:                       "s3:GetBucketLogging",
	PutBucketLogging:                       "s3:PutBucketLogging",
	GetBucketWebsite:                       "s3:GetBucketWebsite",
	PutBucketWebsite:                       "s3:PutBucketWebsite",
	DeleteBucketWebsite:                    "s3:DeleteBucketWebsite",
	GetBucketRequestPayment:                "s3:GetBucketRequestPayment",
	PutBucketRequestPayment:                "s3:PutBucketRequestPayment",
	GetAccelerateConfiguration:             "s3:GetAccelerateConfiguration",
	PutAccelerateConfiguration:             "s3:PutAccelerateConfiguration",
	GetAnalyticsConfiguration:              "s3:GetAnalyticsConfiguration",
	PutAnalyticsConfiguration:              "s3:PutAnalyticsConfiguration",
	GetInventoryConfiguration:              "s3:GetInventoryConfiguration",
	PutInventoryConfiguration:              "s3:PutInventoryConfiguration",
	GetMetricsConfiguration:                "s3:GetMetricsConfiguration",
	PutMetricsConfiguration:                "s3:PutMetricsConfiguration",
	GetIntelligentTieringConfiguration:     "s3:GetIntelligentTieringConfiguration",
	PutIntelligentTieringConfiguration:     "s3:PutIntelligentTieringConfiguration",
	GetBucketMetadataTableConfiguration:    "s3:GetBucketMetadataTableConfiguration",
	CreateBucketMetadataTableConfiguration: "s3:CreateBucketMetadataTableConfiguration",
	DeleteBucketMetadataTableConfiguration: "s3:DeleteBucketMetadataTableConfiguration",
	GetObject:                              "s3:GetObject",
	GetObjectVersion:                       "s3:GetObjectVersion",
	GetObjectAttributes:                    "s3:GetObjectAttributes",
	GetObjectVersionAttributes:             "s3:GetObjectVersionAttributes",
	PutObject:                              "s3:PutObject",
	PutOverwriteObject:                     "s3:PutOverwriteObject",
	DeleteObject:                           "s3:DeleteObject",
	DeleteObjectVersion:                    "s3:DeleteObjectVersion",
	AbortMultipartUpload:                   "s3:AbortMultipartUpload",
	ListMultipartUploadParts:               "s3:ListMultipartUploadParts",
	RestoreObject:                          "s3:RestoreObject",
	GetObjectACL:                           "s3:GetObjectAcl",
	GetObjectVersionACL:                    "s3:GetObjectVersionAcl",
	PutObjectACL:                           "s3:PutObjectAcl",
	PutObjectVersionACL:                    "s3:PutObjectVersionAcl",
	GetObjectTagging:                       "s3:GetObjectTagging",
	GetObjectVersionTagging:                "s3:GetObjectVersionTagging",
	PutObjectTagging:                       "s3:PutObjectTagging",
	PutObjectVersionTagging:                "s3:PutObjectVersionTagging",
	DeleteObjectTagging:                    "s3:DeleteObjectTagging",
	DeleteObjectVersionTagging:             "s3:DeleteObjectVersionTagging",
	GetObjectRetention:                     "s3:GetObjectRetention",
	PutObjectRetention:                     "s3:PutObjectRetention",
	GetObjectLegalHold:                     "s3:GetObjectLegalHold",
	PutObjectLegalHold:                     "s3:PutObjectLegalHold",
	BypassGovernanceRetention:              "s3:BypassGovernanceRetention",
	GetObjectTorrent:                       "s3:GetObjectTorrent",
	GetObjectVersionTorrent:                "s3:GetObjectVersionTorrent",
	GetObjectVersionForReplication:         "s3:GetObjectVersionForReplication",
	ReplicateObject:                        "s3:ReplicateObject",
	ReplicateDelete:                        "s3:ReplicateDelete",
	ReplicateTags:                          "s3:ReplicateTags",
	ObjectOwnerOverrideToBucketOwner:       "s3:ObjectOwnerOverrideToBucketOwner",
	InitiateReplication:                    "s3:InitiateReplication",
}

// String returns the name that a policy uses, such as "s3:GetObject".
func (a Action) String() string {
	if !a.Valid() {
		return "no action"
	}
	return actionNames[a]
}
