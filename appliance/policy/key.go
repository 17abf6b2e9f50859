package policy

import "strings"

// KeyName is a condition key, without the tag that some of them take.
type KeyName uint8

// The condition keys.
const (
	_ KeyName = iota

	// Answered by the Request's Principal.

	KeyUsername
	KeyUserID
	KeyPrincipalAccount
	KeyPrincipalARN
	KeyPrincipalType

	// Answered by the Request's Facts.

	KeySourceIP
	KeySecureTransport
	KeyCurrentTime
	KeyEpochTime
	KeyReferer
	KeyUserAgent
	KeyResourceAccount
	KeyPrincipalIsService
	KeyViaService
	KeyTLSVersion
	KeyAuthType
	KeySignatureVersion
	KeySignatureAge
	KeyContentSHA256
	KeyPrefix
	KeyDelimiter
	KeyMaxKeys
	KeyVersionID
	KeyLocationConstraint
	KeyIfMatch
	KeyIfNoneMatch
	KeyCopySource
	KeyMetadataDirective
	KeyStorageClass
	KeyRedirectLocation
	KeyEncryption
	KeyCustomerAlgorithm
	KeyKMSKeyID
	KeyACL
	KeyGrantRead
	KeyGrantWrite
	KeyGrantReadACP
	KeyGrantWriteACP
	KeyGrantFullControl
	KeyObjectOwnership
	KeyLockMode
	KeyLockRetainUntil
	KeyLockRemainingDays
	KeyLockLegalHold
	KeyExistingObjectTag
	KeyRequestObjectTag
	KeyRequestObjectTagKeys
	KeyExternalID
	KeyRoleSessionName

	// Set only inside Amazon's cloud, so absent from every request here.

	KeySourceARN
	KeySourceAccount
	KeySourceVPC
	KeySourceVPCE
	KeyPrincipalOrgID
	KeyMultiFactorPresent
	KeyMultiFactorAge

	keyCount
)

var keyNames = map[string]KeyName{
	"aws:username": KeyUsername, "aws:userid": KeyUserID, "aws:principalaccount": KeyPrincipalAccount,
	"aws:principalarn": KeyPrincipalARN, "aws:principaltype": KeyPrincipalType,
	"aws:sourceip": KeySourceIP, "aws:securetransport": KeySecureTransport,
	"aws:currenttime": KeyCurrentTime, "aws:epochtime": KeyEpochTime,
	"aws:referer": KeyReferer, "aws:useragent": KeyUserAgent,
	"aws:resourceaccount": KeyResourceAccount, "s3:resourceaccount": KeyResourceAccount,
	"aws:principalisawsservice": KeyPrincipalIsService, "aws:viaawsservice": KeyViaService,
	"s3:tlsversion": KeyTLSVersion, "s3:authtype": KeyAuthType, "s3:signatureversion": KeySignatureVersion,
	"s3:signatureage": KeySignatureAge, "s3:x-amz-content-sha256": KeyContentSHA256,
	"s3:prefix": KeyPrefix, "s3:delimiter": KeyDelimiter, "s3:max-keys": KeyMaxKeys, "s3:versionid": KeyVersionID,
	"s3:locationconstraint": KeyLocationConstraint, "s3:if-match": KeyIfMatch, "s3:if-none-match": KeyIfNoneMatch,
	"s3:x-amz-copy-source": KeyCopySource, "s3:x-amz-metadata-directive": KeyMetadataDirective,
	"s3:x-amz-storage-class": KeyStorageClass, "s3:x-amz-website-redirect-location": KeyRedirectLocation,

	"s3:x-amz-server-side-encryption":                    KeyEncryption,
	"s3:x-amz-server-side-encryption-customer-algorithm": KeyCustomerAlgorithm,
	"s3:x-amz-server-side-encryption-aws-kms-key-id":     KeyKMSKeyID,

	"s3:x-amz-acl": KeyACL, "s3:x-amz-grant-read": KeyGrantRead, "s3:x-amz-grant-write": KeyGrantWrite,
	"s3:x-amz-grant-read-acp": KeyGrantReadACP, "s3:x-amz-grant-write-acp": KeyGrantWriteACP,
	"s3:x-amz-grant-full-control": KeyGrantFullControl, "s3:x-amz-object-ownership": KeyObjectOwnership,
	"s3:object-lock-mode": KeyLockMode, "s3:object-lock-retain-until-date": KeyLockRetainUntil,
	"s3:object-lock-remaining-retention-days": KeyLockRemainingDays, "s3:object-lock-legal-hold": KeyLockLegalHold,
	"s3:existingobjecttag": KeyExistingObjectTag, "s3:requestobjecttag": KeyRequestObjectTag,
	"s3:requestobjecttagkeys": KeyRequestObjectTagKeys,
	"sts:externalid":          KeyExternalID, "sts:rolesessionname": KeyRoleSessionName,
	"aws:sourcearn": KeySourceARN, "aws:sourceaccount": KeySourceAccount, "aws:sourcevpc": KeySourceVPC,
	"aws:sourcevpce": KeySourceVPCE, "aws:principalorgid": KeyPrincipalOrgID,
	"aws:multifactorauthpresent": KeyMultiFactorPresent, "aws:multifactorauthage": KeyMultiFactorAge,

	"sgws:sourceip": KeySourceIP, "sgws:username": KeyUsername,
}

// Key is a condition key.
type Key struct {
	Name KeyName
	Tag  string // of KeyExistingObjectTag and KeyRequestObjectTag
}

// ParseKey reads a condition key. Case matters only in the name of a tag.
func ParseKey(text string) (Key, error) {
	word, tag, tagged := strings.Cut(text, "/")
	name := keyNames[strings.ToLower(word)]
	takesTag := name == KeyExistingObjectTag || name == KeyRequestObjectTag
	if name == 0 || tagged != takesTag || tagged && tag == "" {
		return Key{}, malformed("%q is not a condition key", text)
	}
	return Key{name, tag}, nil
}

// KeySet is a set of condition keys, with bit n standing for the KeyName n.
type KeySet uint64

// AllKeys holds every condition key.
const AllKeys KeySet = 1<<keyCount - 1

func (s KeySet) has(k KeyName) bool { return s&(1<<k) != 0 }

// Facts supplies the values of condition keys.
type Facts interface {
	// Fact returns the key's values, or none if the request doesn't have the key.
	Fact(Key) []string
}

// FactMap is a fixed set of facts.
type FactMap map[Key][]string

// Fact implements Facts.
func (m FactMap) Fact(k Key) []string { return m[k] }

var principalTypes = [...]string{
	Anonymous: "Anonymous", Root: "Account", User: "User", FederatedUser: "FederatedUser", AssumedGroup: "AssumedRole",
}

func (r *Request) fact(k Key) []string {
	who, value := r.Principal, ""
	switch k.Name {
	case KeyUsername:
		if who.Role != AssumedGroup {
			value = who.Name
		}
	case KeyUserID:
		value = who.UUID
		if who.Role == Root {
			value = who.Account
		}
	case KeyPrincipalAccount:
		value = who.Account
	case KeyPrincipalARN:
		value = who.ARN()
	case KeyPrincipalType:
		value = principalTypes[who.Role]
	default:
		if r.Facts != nil {
			return r.Facts.Fact(k)
		}
	}
	if value == "" {
		return nil
	}
	return []string{value}
}
