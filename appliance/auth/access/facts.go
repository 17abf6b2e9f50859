package access

import (
	"cmp"
	"crypto/tls"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// maxFactBytes bounds the time that a client can make a pattern take under the writer's lock.
const maxFactBytes = 4096

var headerKeys = map[policy.KeyName]string{
	policy.KeyReferer:           "referer",
	policy.KeyUserAgent:         "user-agent",
	policy.KeyMetadataDirective: "x-amz-metadata-directive",
	policy.KeyStorageClass:      "x-amz-storage-class",
	policy.KeyRedirectLocation:  "x-amz-website-redirect-location",
	policy.KeyEncryption:        "x-amz-server-side-encryption",
	policy.KeyCustomerAlgorithm: "x-amz-server-side-encryption-customer-algorithm",
	policy.KeyKMSKeyID:          "x-amz-server-side-encryption-aws-kms-key-id",
	policy.KeyACL:               "x-amz-acl",
	policy.KeyGrantRead:         "x-amz-grant-read",
	policy.KeyGrantWrite:        "x-amz-grant-write",
	policy.KeyGrantReadACP:      "x-amz-grant-read-acp",
	policy.KeyGrantWriteACP:     "x-amz-grant-write-acp",
	policy.KeyGrantFullControl:  "x-amz-grant-full-control",
	policy.KeyObjectOwnership:   "x-amz-object-ownership",
}

var listKeys = map[policy.KeyName]string{
	policy.KeyPrefix: "prefix", policy.KeyDelimiter: "delimiter", policy.KeyMaxKeys: "max-keys",
}

var tlsVersions = map[uint16]string{tls.VersionTLS12: "1.2", tls.VersionTLS13: "1.3"}

// Facts returns the condition keys of a request that concerns no bucket, such as AssumeRole.
func (a *Actor) Facts() policy.Facts { return &question{Actor: a} }

// Fact implements policy.Facts.
func (q *question) Fact(k policy.Key) []string {
	if values, ok := q.given[k]; ok {
		return values
	}
	if k.Name == policy.KeyRequestObjectTagKeys || k.Name == policy.KeyTagKeys && q.NewBucket != nil {
		var names []string
		for _, tag := range q.Tags {
			names = append(names, tag.Name)
		}
		return names
	}
	for _, source := range [...]func(policy.Key) (string, bool){q.ofWire, q.ofWrite, q.ofConnection, q.ofTarget, q.ofLock} {
		if value, ok := source(k); ok && len(value) > maxFactBytes {
			q.oversized = true
		} else if ok {
			return []string{value}
		}
	}
	return nil
}

func nonEmpty(s string) (string, bool) { return s, s != "" }

func (q *question) ofWire(k policy.Key) (string, bool) {
	action := q.request.Action
	listing := action == policy.ListBucket || action == policy.ListBucketVersions || action == policy.ListBucketMultipartUploads
	if listing && q.request.Key != "" {
		// The question is whether the caller may learn that one key is absent. The query has no say in it.
		return q.request.Key, k.Name == policy.KeyPrefix
	}
	if q.Wire == nil {
		return "", false
	}
	switch {
	case headerKeys[k.Name] != "":
		value, _ := q.Wire.Header(headerKeys[k.Name])
		return nonEmpty(value)
	case listing && listKeys[k.Name] != "":
		value, ok := q.Wire.Query(listKeys[k.Name])
		return value, ok || k.Name == policy.KeyPrefix // no prefix is the empty one
	case k.Name == policy.KeyCopySource:
		source, ok := q.Wire.Header("x-amz-copy-source")
		// One spelling, or an escape would slip past a deny.
		if plain, err := url.PathUnescape(source); err == nil {
			source = plain
		}
		return strings.TrimPrefix(source, "/"), ok
	case k.Name == policy.KeyExternalID:
		return q.Wire.Query("ExternalId")
	case k.Name == policy.KeyRoleSessionName:
		return q.Wire.Query("RoleSessionName")
	default:
		return "", false
	}
}

// ofWrite describes the guards on a change. It has only those that take effect, as a policy relies on them.
func (q *question) ofWrite(k policy.Key) (string, bool) {
	action := q.request.Action
	deleting := action == policy.DeleteObject || action == policy.DeleteObjectVersion
	switch {
	case k.Name == policy.KeyObjectCreation:
		return strconv.FormatBool(q.creates), action == policy.PutObject
	case k.Name == policy.KeyIfMatch && deleting && q.DeleteMatches != nil:
		return nonEmpty(q.DeleteMatches[q.request.Key])
	case q.Wire == nil:
		return "", false
	case k.Name == policy.KeyIfMatch:
		value, _ := q.Wire.Header("if-match")
		return nonEmpty(value)
	case k.Name == policy.KeyIfNoneMatch:
		// A write with an ETag here, which Amazon refuses, can overwrite.
		value, _ := q.Wire.Header("if-none-match")
		return value, value == "*" || value != "" && action != policy.PutObject && action != policy.PutOverwriteObject
	default:
		return "", false
	}
}

func (q *question) ofConnection(k policy.Key) (string, bool) {
	switch k.Name {
	case policy.KeySourceIP:
		return q.Source.Unmap().WithZone("").String(), q.Source.IsValid()
	case policy.KeySecureTransport:
		return strconv.FormatBool(q.Secure || q.TLSVersion != 0), true
	case policy.KeyTLSVersion:
		return nonEmpty(tlsVersions[q.TLSVersion])
	case policy.KeyCurrentTime:
		return q.Now.UTC().Format(time.RFC3339), true
	case policy.KeyEpochTime:
		return strconv.FormatInt(q.Now.Unix(), 10), true
	case policy.KeyAuthType:
		return nonEmpty(q.Signature.Place)
	case policy.KeySignatureVersion:
		return nonEmpty(q.Signature.Version)
	case policy.KeySignatureAge:
		return strconv.FormatInt(max(q.Now.Sub(q.Signature.Date).Milliseconds(), 0), 10), !q.Signature.Date.IsZero()
	case policy.KeyContentSHA256:
		return nonEmpty(q.Signature.Payload)
	case policy.KeyPrincipalIsService:
		return "false", q.Principal != nil
	case policy.KeyViaService:
		return "false", true
	default:
		return "", false
	}
}

func (q *question) ofTarget(k policy.Key) (string, bool) {
	switch {
	case k.Name == policy.KeyRequestObjectTag, k.Name == policy.KeyRequestTag && q.NewBucket != nil:
		return q.Tags.Get(k.Tag)
	case k.Name == policy.KeyRequestedRegion:
		return q.region(), true
	case k.Name == policy.KeyLocationConstraint:
		return nonEmpty(q.Region)
	case k.Name == policy.KeyResourceAccount && q.bucket != nil:
		return string(q.bucket.Tenant), true
	case k.Name == policy.KeyResourceAccount && q.Principal != nil:
		return q.Principal.Account, true
	case k.Name == policy.KeyExistingObjectTag && q.version != nil:
		return q.version.Tags.Get(k.Tag)
	case k.Name == policy.KeyVersionID && q.version != nil:
		return q.version.ID().String(), q.request.Action.NamesVersion()
	default:
		return "", false
	}
}

func (q *question) region() string {
	switch {
	case q.bucket != nil:
		return q.bucket.RegionName()
	case q.NewBucket != nil:
		return cmp.Or(q.NewBucket.Region, record.OriginalRegion)
	default:
		return cmp.Or(q.Endpoint, record.OriginalRegion)
	}
}

// ofLock describes the lock that the request would leave on the version.
func (q *question) ofLock(k policy.Key) (string, bool) {
	retention, hold := q.Retention, q.LegalHold
	switch action := q.request.Action; {
	case action == policy.PutObject:
		if retention.Mode == record.Unlocked && q.bucket != nil {
			lock := q.bucket.Lock
			retention = record.Retention{Mode: lock.Mode, Until: q.Now.AddDate(lock.Years, 0, lock.Days)}
		}
	case action != policy.PutObjectRetention && action != policy.PutObjectLegalHold && q.version != nil:
		retention, hold = q.version.Retention, q.version.LegalHold
	}
	retained := retention.Mode != record.Unlocked
	switch k.Name {
	case policy.KeyLockMode:
		return retention.Mode.String(), retained
	case policy.KeyLockRetainUntil:
		return retention.Until.UTC().Format(time.RFC3339Nano), retained
	case policy.KeyLockRemainingDays:
		const day = 24 * 60 * 60
		return strconv.FormatInt((max(retention.Until.Unix()-q.Now.Unix(), 0)+day-1)/day, 10), retained
	case policy.KeyLockLegalHold:
		return nonEmpty([...]string{record.HoldOff: "OFF", record.HoldOn: "ON"}[hold])
	default:
		return "", false
	}
}
