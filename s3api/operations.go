package s3api

import (
	"net/http"
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

const (
	get     = http.MethodGet
	head    = http.MethodHead
	put     = http.MethodPut
	post    = http.MethodPost
	remove  = http.MethodDelete
	options = http.MethodOptions
)

// operations returns the table. docs/s3.md has a row for each of its rows.
func operations() []operation {
	return slices.Concat(
		serviceOperations(),
		bucketOperations(),
		objectOperations(),
		multipartOperations(),
		accessOperations(),
		storageGRIDOperations(),
		settingOperations(),
		absentSettings(),
	)
}

func serviceOperations() []operation {
	return []operation{
		row("HealthCheck", options, onService, "", 0, (*request).checkHealth, "").with(handlerDecides),
		row("Preflight", options, onBucket, "", 0, (*request).preflight, "").with(handlerDecides),
		row("Preflight", options, onObject, "", 0, (*request).preflight, "").with(handlerDecides),
		row("ListBuckets", get, onService, "", policy.ListAllMyBuckets, (*request).listBuckets, audit.Get),
	}
}

func bucketOperations() []operation {
	return []operation{
		row("CreateBucket", put, onBucket, "", policy.CreateBucket, (*request).createBucket, audit.Put),
		row("HeadBucket", head, onBucket, "", policy.ListBucket, (*request).headBucket, audit.Head),
		row("DeleteBucket", remove, onBucket, "", policy.DeleteBucket, (*request).deleteBucket, audit.Delete),
		row("GetBucketLocation", get, onBucket, "location", policy.GetBucketLocation, (*request).getBucketLocation, audit.Get),

		row("ListObjects", get, onBucket, "", policy.ListBucket, (*request).listObjects, audit.Get),
		row("ListObjectsV2", get, onBucket, "", policy.ListBucket, (*request).listObjectsV2, audit.Get).when(listTypeV2),
		row("ListObjectVersions", get, onBucket, "versions", policy.ListBucketVersions, (*request).listObjectVersions, audit.Get),

		row("GetBucketVersioning", get, onBucket, "versioning", policy.GetBucketVersioning, (*request).getBucketVersioning, audit.Get),
		row("PutBucketVersioning", put, onBucket, "versioning", policy.PutBucketVersioning, (*request).putBucketVersioning, audit.Put),
		row("GetObjectLockConfiguration", get, onBucket, "object-lock", policy.GetBucketObjectLockConfiguration, (*request).getObjectLockConfiguration, audit.Get),
		row("PutObjectLockConfiguration", put, onBucket, "object-lock", policy.PutBucketObjectLockConfiguration, (*request).putObjectLockConfiguration, audit.Put),

		row("GetBucketTagging", get, onBucket, "tagging", policy.GetBucketTagging, (*request).getBucketTagging, audit.Get),
		row("PutBucketTagging", put, onBucket, "tagging", policy.PutBucketTagging, (*request).putBucketTagging, audit.Put),
		row("DeleteBucketTagging", remove, onBucket, "tagging", policy.PutBucketTagging, (*request).deleteBucketTagging, audit.Delete),

		row("GetBucketEncryption", get, onBucket, "encryption", policy.GetEncryptionConfiguration, (*request).getBucketEncryption, audit.Get),
		row("PutBucketEncryption", put, onBucket, "encryption", policy.PutEncryptionConfiguration, (*request).putBucketEncryption, audit.Put),
		row("DeleteBucketEncryption", remove, onBucket, "encryption", policy.PutEncryptionConfiguration, (*request).deleteBucketEncryption, audit.Delete),
	}
}

func objectOperations() []operation {
	return []operation{
		row("GetObject", get, onObject, "", policy.GetObject, (*request).getObject, audit.Get),
		row("HeadObject", head, onObject, "", policy.GetObject, (*request).headObject, audit.Head),
		row("GetObjectAttributes", get, onObject, "attributes", policy.GetObjectAttributes, (*request).getObjectAttributes, audit.Get),
		row("SelectObjectContent", post, onObject, "select", policy.GetObject, (*request).selectObjectContent, audit.Post),
		row("PutObject", put, onObject, "", policy.PutObject, (*request).putObject, audit.Put),
		row("PostObject", post, onBucket, "", policy.PutObject, (*request).postObject, audit.Put).with(handlerDecides),
		row("CopyObject", put, onObject, "", policy.PutObject, (*request).copyObject, audit.Put).when(withSource),
		row("RenameObject", put, onObject, "renameObject", policy.PutObject, (*request).renameObject, audit.Put),
		row("DeleteObject", remove, onObject, "", policy.DeleteObject, (*request).deleteObject, audit.Delete),
		row("DeleteObjects", post, onBucket, "delete", policy.DeleteObject, (*request).deleteObjects, audit.Delete),
		row("RestoreObject", post, onObject, "restore", policy.RestoreObject, (*request).restoreObject, audit.Post),

		row("GetObjectTagging", get, onObject, "tagging", policy.GetObjectTagging, (*request).getObjectTagging, audit.Get),
		row("PutObjectTagging", put, onObject, "tagging", policy.PutObjectTagging, (*request).putObjectTagging, audit.Update),
		row("DeleteObjectTagging", remove, onObject, "tagging", policy.DeleteObjectTagging, (*request).deleteObjectTagging, audit.Update),

		row("GetObjectRetention", get, onObject, "retention", policy.GetObjectRetention, (*request).getObjectRetention, audit.Get),
		row("PutObjectRetention", put, onObject, "retention", policy.PutObjectRetention, (*request).putObjectRetention, audit.Update),
		row("GetObjectLegalHold", get, onObject, "legal-hold", policy.GetObjectLegalHold, (*request).getObjectLegalHold, audit.Get),
		row("PutObjectLegalHold", put, onObject, "legal-hold", policy.PutObjectLegalHold, (*request).putObjectLegalHold, audit.Update),
	}
}

func multipartOperations() []operation {
	return []operation{
		row("CreateMultipartUpload", post, onObject, "uploads", policy.PutObject, (*request).createMultipartUpload, audit.Post),
		row("UploadPart", put, onObject, "uploadId", policy.PutObject, (*request).uploadPart, audit.Put),
		row("UploadPartCopy", put, onObject, "uploadId", policy.PutObject, (*request).uploadPartCopy, audit.Put).when(withSource),
		row(completeMultipartUpload, post, onObject, "uploadId", policy.PutObject, (*request).completeMultipartUpload, audit.Put),
		row("AbortMultipartUpload", remove, onObject, "uploadId", policy.AbortMultipartUpload, (*request).abortMultipartUpload, audit.Delete),
		row("ListParts", get, onObject, "uploadId", policy.ListMultipartUploadParts, (*request).listParts, audit.Get),
		row("ListMultipartUploads", get, onBucket, "uploads", policy.ListBucketMultipartUploads, (*request).listMultipartUploads, audit.Get),
	}
}

func accessOperations() []operation {
	return []operation{
		row("GetBucketPolicy", get, onBucket, "policy", policy.GetBucketPolicy, (*request).getBucketPolicy, audit.Get),
		row("PutBucketPolicy", put, onBucket, "policy", policy.PutBucketPolicy, (*request).putBucketPolicy, audit.Put),
		row("DeleteBucketPolicy", remove, onBucket, "policy", policy.DeleteBucketPolicy, (*request).deleteBucketPolicy, audit.Delete),
		row("GetBucketPolicyStatus", get, onBucket, "policyStatus", policy.GetBucketPolicyStatus, (*request).getBucketPolicyStatus, audit.Get),

		row("GetBucketAcl", get, onBucket, "acl", policy.GetBucketACL, (*request).getBucketACL, audit.Get),
		row("PutBucketAcl", put, onBucket, "acl", policy.PutBucketACL, (*request).putBucketACL, audit.Put),
		row("GetObjectAcl", get, onObject, "acl", policy.GetObjectACL, (*request).getObjectACL, audit.Get),
		row("PutObjectAcl", put, onObject, "acl", policy.PutObjectACL, (*request).putObjectACL, audit.Update),

		row("GetBucketOwnershipControls", get, onBucket, "ownershipControls", policy.GetBucketOwnershipControls, (*request).getBucketOwnershipControls, audit.Get),
		row("PutBucketOwnershipControls", put, onBucket, "ownershipControls", policy.PutBucketOwnershipControls, (*request).putBucketOwnershipControls, audit.Put),
		row("DeleteBucketOwnershipControls", remove, onBucket, "ownershipControls", policy.PutBucketOwnershipControls, (*request).deleteBucketOwnershipControls, audit.Delete),

		row("GetPublicAccessBlock", get, onBucket, "publicAccessBlock", policy.GetBucketPublicAccessBlock, (*request).getPublicAccessBlock, audit.Get),
		row("PutPublicAccessBlock", put, onBucket, "publicAccessBlock", policy.PutBucketPublicAccessBlock, (*request).putPublicAccessBlock, audit.Put),
		row("DeletePublicAccessBlock", remove, onBucket, "publicAccessBlock", policy.PutBucketPublicAccessBlock, (*request).deletePublicAccessBlock, audit.Delete),

		row("STS", post, onService, "", 0, (*request).serveSTS, audit.Post).with(signedForSTS),
	}
}

func storageGRIDOperations() []operation {
	const consistency, accessTime, compliance = "x-ntap-sg-consistency", "x-ntap-sg-lastaccesstime", "x-ntap-sg-compliance"
	return []operation{
		row("GetStorageUsage", get, onService, "x-ntap-sg-usage", policy.ListAllMyBuckets, (*request).getStorageUsage, audit.Get),
		row("GetBucketConsistency", get, onBucket, consistency, policy.GetBucketConsistency, (*request).getBucketConsistency, audit.Get),
		row("PutBucketConsistency", put, onBucket, consistency, policy.PutBucketConsistency, (*request).putBucketConsistency, audit.Put),
		row("GetBucketLastAccessTime", get, onBucket, accessTime, policy.GetBucketLastAccessTime, (*request).getBucketLastAccessTime, audit.Get),
		row("PutBucketLastAccessTime", put, onBucket, accessTime, policy.PutBucketLastAccessTime, (*request).putBucketLastAccessTime, audit.Put),
		row("GetBucketCompliance", get, onBucket, compliance, policy.GetBucketCompliance, (*request).getBucketCompliance, audit.Get),
		row("PutBucketCompliance", put, onBucket, compliance, policy.PutBucketCompliance, (*request).putBucketCompliance, audit.Put),
	}
}

func absentSettings() []operation {
	read := func(name, subresource string, action policy.Action, handler func(*request) error) operation {
		return row(name, get, onBucket, subresource, action, handler, audit.Get)
	}
	return []operation{
		read("GetBucketWebsite", "website", policy.GetBucketWebsite, absent("NoSuchWebsiteConfiguration")),
		row("DeleteBucketWebsite", remove, onBucket, "website", policy.DeleteBucketWebsite, (*request).deleteAbsent, audit.Delete),
		read("GetBucketAccelerateConfiguration", "accelerate", policy.GetAccelerateConfiguration, unset("AccelerateConfiguration", "")),
		read("GetBucketLogging", "logging", policy.GetBucketLogging, unset("BucketLoggingStatus", "")),
		read("GetBucketRequestPayment", "requestPayment", policy.GetBucketRequestPayment, unset("RequestPaymentConfiguration", "<Payer>BucketOwner</Payer>")),
		read("GetBucketAbac", "abac", policy.GetBucketTagging, unset("AbacStatus", "<Status>Disabled</Status>")),
		read("GetBucketAnalyticsConfiguration", "analytics", policy.GetAnalyticsConfiguration, noneOf("ListBucketAnalyticsConfigurationResult")),
		read("GetBucketInventoryConfiguration", "inventory", policy.GetInventoryConfiguration, noneOf("ListInventoryConfigurationsResult")),
		read("GetBucketMetricsConfiguration", "metrics", policy.GetMetricsConfiguration, noneOf("ListMetricsConfigurationsResult")),
		read("GetBucketIntelligentTieringConfiguration", "intelligent-tiering", policy.GetIntelligentTieringConfiguration, noneOf("ListBucketIntelligentTieringConfigurationsOutput")),
	}
}
