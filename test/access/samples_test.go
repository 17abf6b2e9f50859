package access_test

import "maps"

// sample is a valid request of one operation, and the permissions that Amazon or StorageGRID documents for it.
type sample struct {
	line, needs  string
	header, body string   // the headers are one to a line
	stored       []string // the headers with which k is put

	locked    bool // the bucket has Object Lock, and so versions
	ownTenant bool // it acts on the caller's own tenant, so there is nothing to keep from another
	form      bool
}

// samples is keyed by the operation's name, which a word about the variant may follow.
func samples() map[string]sample {
	all := objectSamples()
	maps.Copy(all, bucketSamples())
	for _, s := range settings() {
		all["Get"+s.name] = sample{line: "GET /B?" + s.query, needs: "Get" + s.permission}
		all["Put"+s.name] = sample{line: "PUT /B?" + s.query, needs: "Put" + s.permission, body: s.body}
		all["Delete"+s.name] = sample{line: "DELETE /B?" + s.query, needs: s.deleteVerb + s.permission}
	}
	return all
}

type setting struct{ name, query, permission, deleteVerb, body string }

const tagging = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"

func settings() []setting {
	const lifecycle = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/><Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>"
	return []setting{
		{"BucketPolicy", "policy", "BucketPolicy", "Delete", everybody("Deny", "s3:GetObjectTorrent")},
		{"BucketPolicyStatus", "policyStatus", "BucketPolicyStatus", "Put", ""},
		{"BucketAcl", "acl", "BucketAcl", "Put", "<AccessControlPolicy/>"},
		{"BucketOwnershipControls", "ownershipControls", "BucketOwnershipControls", "Put",
			"<OwnershipControls><Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>"},
		{"PublicAccessBlock", "publicAccessBlock", "BucketPublicAccessBlock", "Put", "<PublicAccessBlockConfiguration/>"},
		{"BucketLocation", "location", "BucketLocation", "Put", ""},
		{"BucketVersioning", "versioning", "BucketVersioning", "Put", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"},
		{"ObjectLockConfiguration", "object-lock", "BucketObjectLockConfiguration", "Put",
			"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>"},
		{"BucketTagging", "tagging", "BucketTagging", "Put", tagging},
		{"BucketAbac", "abac", "BucketTagging", "Put", ""},
		{"BucketCors", "cors", "BucketCORS", "Put",
			"<CORSConfiguration><CORSRule><AllowedMethod>GET</AllowedMethod><AllowedOrigin>*</AllowedOrigin></CORSRule></CORSConfiguration>"},
		{"BucketEncryption", "encryption", "EncryptionConfiguration", "Put", "<ServerSideEncryptionConfiguration><Rule>" +
			"<ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault>" +
			"</Rule></ServerSideEncryptionConfiguration>"},
		{"BucketLifecycleConfiguration", "lifecycle", "LifecycleConfiguration", "Put", lifecycle},
		{"BucketLifecycle", "lifecycle", "LifecycleConfiguration", "Put", lifecycle},
		{"BucketReplication", "replication", "ReplicationConfiguration", "Delete", "<ReplicationConfiguration><Rule><Status>Enabled</Status>" +
			"<Prefix/><Destination><Bucket>urn:site:s3:::copy</Bucket></Destination></Rule></ReplicationConfiguration>"},
		{"BucketNotificationConfiguration", "notification", "BucketNotification", "Put", "<NotificationConfiguration/>"},
		{"BucketMetadataNotification", "x-ntap-sg-metadata-notification", "BucketMetadataNotification", "Delete",
			"<MetadataNotificationConfiguration><Rule><Status>Enabled</Status><Prefix/><Destination>" +
				"<Urn>urn:site:es:::domain/index/type</Urn></Destination></Rule></MetadataNotificationConfiguration>"},
		{"BucketConsistency", "x-ntap-sg-consistency=all", "BucketConsistency", "Put", ""},
		{"BucketLastAccessTime", "x-ntap-sg-lastaccesstime=enabled", "BucketLastAccessTime", "Put", ""},
		{"BucketCompliance", "x-ntap-sg-compliance", "BucketCompliance", "Put", "<SGCompliance><RetentionPeriodMinutes>1" +
			"</RetentionPeriodMinutes><LegalHold>false</LegalHold><AutoDelete>false</AutoDelete></SGCompliance>"},
		{"BucketWebsite", "website", "BucketWebsite", "Delete", ""},
		{"BucketLogging", "logging", "BucketLogging", "Put", ""},
		{"BucketRequestPayment", "requestPayment", "BucketRequestPayment", "Put", ""},
		{"BucketAccelerateConfiguration", "accelerate", "AccelerateConfiguration", "Put", ""},
		{"BucketAnalyticsConfiguration", "analytics", "AnalyticsConfiguration", "Put", ""},
		{"BucketInventoryConfiguration", "inventory", "InventoryConfiguration", "Put", ""},
		{"BucketMetricsConfiguration", "metrics", "MetricsConfiguration", "Put", ""},
		{"BucketIntelligentTieringConfiguration", "intelligent-tiering", "IntelligentTieringConfiguration", "Put", ""},
	}
}

func bucketSamples() map[string]sample {
	return map[string]sample{
		"ListBuckets":         {line: "GET /", needs: "ListAllMyBuckets", ownTenant: true},
		"GetStorageUsage":     {line: "GET /?x-ntap-sg-usage", needs: "ListAllMyBuckets", ownTenant: true},
		"CreateBucket":        {line: "PUT /B-new", needs: "CreateBucket", ownTenant: true},
		"CreateBucket public": {line: "PUT /B-new", needs: "CreateBucket PutBucketAcl", header: "X-Amz-Acl: public-read", ownTenant: true},
		"CreateBucket locked": {line: "PUT /B-new", needs: "CreateBucket PutBucketObjectLockConfiguration",
			header: "X-Amz-Bucket-Object-Lock-Enabled: true", ownTenant: true},
		"CreateBucket owned": {line: "PUT /B-new", needs: "CreateBucket PutBucketOwnershipControls",
			header: "X-Amz-Object-Ownership: BucketOwnerEnforced", ownTenant: true},
		"CreateBucket tagged": {line: "PUT /B-new", needs: "CreateBucket PutBucketTagging", ownTenant: true,
			body: "<CreateBucketConfiguration><Tags><Tag><Key>a</Key><Value>b</Value></Tag></Tags></CreateBucketConfiguration>"},
		"CreateBucket compliant": {line: "PUT /B-new", needs: "CreateBucket PutBucketCompliance", ownTenant: true,
			body: "<CreateBucketConfiguration><SGCompliance><RetentionPeriodMinutes>1</RetentionPeriodMinutes>" +
				"<LegalHold>false</LegalHold><AutoDelete>false</AutoDelete></SGCompliance></CreateBucketConfiguration>"},

		"HeadBucket":           {line: "HEAD /B", needs: "ListBucket"},
		"DeleteBucket":         {line: "DELETE /B", needs: "DeleteBucket"},
		"ListObjects":          {line: "GET /B", needs: "ListBucket"},
		"ListObjectsV2":        {line: "GET /B?list-type=2", needs: "ListBucket"},
		"ListObjectVersions":   {line: "GET /B?versions", needs: "ListBucketVersions"},
		"ListMultipartUploads": {line: "GET /B?uploads", needs: "ListBucketMultipartUploads"},
	}
}

func objectSamples() map[string]sample {
	const (
		source, version = "X-Amz-Copy-Source: /B/k", "versionId=" + versionMark
		part            = "/B/new?partNumber=2&uploadId=" + uploadMark
		governance      = "X-Amz-Object-Lock-Mode: GOVERNANCE"
		until           = "X-Amz-Object-Lock-Retain-Until-Date: 2100-01-01T00:00:00Z"
	)
	return map[string]sample{
		"GetObject":           {line: "GET /B/k", needs: "GetObject"},
		"GetObject absent":    {line: "GET /B/absent", needs: "ListBucket"},
		"GetObject version":   {line: "GET /B/k?" + version, needs: "GetObjectVersion", locked: true},
		"HeadObject":          {line: "HEAD /B/k", needs: "GetObject"},
		"GetObjectAttributes": {line: "GET /B/k?attributes", needs: "GetObject GetObjectAttributes", header: "X-Amz-Object-Attributes: ETag"},
		"RestoreObject":       {line: "POST /B/k?restore", needs: "RestoreObject", body: "<RestoreRequest><Days>1</Days></RestoreRequest>"},
		"SelectObjectContent": {line: "POST /B/k?select&select-type=2", needs: "GetObject", body: "<SelectObjectContentRequest>" +
			"<Expression>SELECT * FROM S3Object</Expression><ExpressionType>SQL</ExpressionType><InputSerialization><CSV/>" +
			"</InputSerialization><OutputSerialization><CSV/></OutputSerialization></SelectObjectContentRequest>"},

		"PutObject":          {line: "PUT /B/k", needs: "PutObject", body: "new"},
		"PutObject public":   {line: "PUT /B/k", needs: "PutObject PutObjectAcl", body: "new", header: "X-Amz-Acl: public-read"},
		"PutObject retained": {line: "PUT /B/k", needs: "PutObject PutObjectRetention", body: "new", header: governance + "\n" + until, locked: true},
		"PutObject held":     {line: "PUT /B/k", needs: "PutObject PutObjectLegalHold", body: "new", header: "X-Amz-Object-Lock-Legal-Hold: ON", locked: true},
		"PostObject":         {line: "POST /B", needs: "PutObject", form: true},
		"CopyObject":         {line: "PUT /B/new", needs: "GetObject PutObject", header: source},
		"CopyObject version": {line: "PUT /B/new", needs: "GetObjectVersion PutObject", header: source + "?" + version, locked: true},
		"RenameObject":       {line: "PUT /B/new?renameObject", needs: "GetObject DeleteObject PutObject", header: "X-Amz-Rename-Source: /B/k"},

		"DeleteObject":         {line: "DELETE /B/k", needs: "DeleteObject"},
		"DeleteObject version": {line: "DELETE /B/k?" + version, needs: "DeleteObjectVersion", locked: true},
		"DeleteObject retained": {line: "DELETE /B/k?" + version, needs: "DeleteObjectVersion BypassGovernanceRetention",
			header: "X-Amz-Bypass-Governance-Retention: true", stored: []string{governance, until}, locked: true},
		"DeleteObjects": {line: "POST /B?delete", needs: "DeleteObject", body: "<Delete><Object><Key>k</Key></Object></Delete>"},
		"DeleteObjects version": {line: "POST /B?delete", needs: "DeleteObjectVersion", locked: true,
			body: "<Delete><Object><Key>k</Key><VersionId>" + versionMark + "</VersionId></Object></Delete>"},

		"GetObjectAcl":             {line: "GET /B/k?acl", needs: "GetObjectAcl"},
		"PutObjectAcl":             {line: "PUT /B/k?acl", needs: "PutObjectAcl", header: "X-Amz-Acl: public-read"},
		"PutObjectAcl version":     {line: "PUT /B/k?acl&" + version, needs: "PutObjectVersionAcl", header: "X-Amz-Acl: private", locked: true},
		"GetObjectTagging":         {line: "GET /B/k?tagging", needs: "GetObjectTagging"},
		"PutObjectTagging":         {line: "PUT /B/k?tagging", needs: "PutObjectTagging", body: tagging},
		"PutObjectTagging version": {line: "PUT /B/k?tagging&" + version, needs: "PutObjectVersionTagging", body: tagging, locked: true},
		"DeleteObjectTagging":      {line: "DELETE /B/k?tagging", needs: "DeleteObjectTagging"},
		"GetObjectRetention":       {line: "GET /B/k?retention", needs: "GetObjectRetention", locked: true},
		"PutObjectRetention": {line: "PUT /B/k?retention", needs: "PutObjectRetention", locked: true,
			body: "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>2100-01-01T00:00:00Z</RetainUntilDate></Retention>"},
		"GetObjectLegalHold": {line: "GET /B/k?legal-hold", needs: "GetObjectLegalHold", locked: true},
		"PutObjectLegalHold": {line: "PUT /B/k?legal-hold", needs: "PutObjectLegalHold", locked: true, body: "<LegalHold><Status>ON</Status></LegalHold>"},

		"CreateMultipartUpload": {line: "POST /B/new?uploads", needs: "PutObject"},
		"UploadPart":            {line: "PUT " + part, needs: "PutObject", body: "part"},
		"UploadPartCopy":        {line: "PUT " + part, needs: "GetObject PutObject", header: source},
		"ListParts":             {line: "GET /B/new?uploadId=" + uploadMark, needs: "ListMultipartUploadParts"},
		"AbortMultipartUpload":  {line: "DELETE /B/new?uploadId=" + uploadMark, needs: "AbortMultipartUpload"},
		"CompleteMultipartUpload": {line: "POST /B/new?uploadId=" + uploadMark, needs: "PutObject",
			body: "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>" + etagMark + "</ETag></Part></CompleteMultipartUpload>"},
	}
}
