package policy

import (
	"cmp"
	"strings"
	"time"
)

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
	KeyTokenIssueTime
	KeyMultiFactorPresent

	// Answered by the Request's Facts.

	KeySourceIP
	KeySecureTransport
	KeyCurrentTime
	KeyEpochTime
	KeyReferer
	KeyUserAgent
	KeyResourceAccount
	KeyRequestedRegion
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
	KeyObjectCreation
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
	KeyRequestTag
	KeyTagKeys
	KeyExternalID
	KeyRoleSessionName

	// Set only inside Amazon's cloud, so absent from every request here. Each stands for many keys.

	KeyAbsent
	KeyAbsentCaller // those that Amazon counts as naming a caller or a network, so that a policy isn't public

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
	"s3:objectcreationoperation": KeyObjectCreation, "aws:requestedregion": KeyRequestedRegion,
	"aws:requesttag": KeyRequestTag, "aws:tagkeys": KeyTagKeys,
	"aws:tokenissuetime": KeyTokenIssueTime, "aws:multifactorauthpresent": KeyMultiFactorPresent,

	"aws:sourcearn": KeyAbsentCaller, "aws:sourceaccount": KeyAbsentCaller, "aws:sourceowner": KeyAbsentCaller,
	"aws:sourcevpc": KeyAbsentCaller, "aws:sourcevpce": KeyAbsentCaller, "aws:sourcevpcarn": KeyAbsentCaller,
	"aws:principalorgid": KeyAbsentCaller, "aws:principalorgpaths": KeyAbsentCaller,
	"aws:sourceorgid": KeyAbsentCaller, "aws:sourceorgpaths": KeyAbsentCaller,
	"s3:dataaccesspointarn": KeyAbsentCaller, "s3:dataaccesspointaccount": KeyAbsentCaller,

	"aws:multifactorauthage": KeyAbsent, "aws:principaltag": KeyAbsent, "aws:sourceidentity": KeyAbsent,
	"aws:federatedprovider": KeyAbsent, "aws:assumedroot": KeyAbsent,
	"aws:calledvia": KeyAbsent, "aws:calledviafirst": KeyAbsent, "aws:calledvialast": KeyAbsent,
	"aws:principalservicename": KeyAbsent, "aws:principalservicenameslist": KeyAbsent,
	"aws:resourceorgid": KeyAbsent, "aws:resourceorgpaths": KeyAbsent,
	"aws:vpcsourceip": KeyAbsent, "aws:vpceaccount": KeyAbsent, "aws:vpceorgid": KeyAbsent, "aws:vpceorgpaths": KeyAbsent,
	"aws:ec2instancesourcevpc": KeyAbsent, "aws:ec2instancesourceprivateipv4": KeyAbsent,
	"s3:accesspointnetworkorigin": KeyAbsent, "s3:accessgrantsinstancearn": KeyAbsent,

	"sgws:sourceip": KeySourceIP, "sgws:username": KeyUsername,
}

// Key is a condition key.
type Key struct {
	Name KeyName
	Tag  string // the name of a tag or, for KeyAbsent and KeyAbsentCaller, that of the key itself
}

// ParseKey reads a condition key. Case matters only in the name of a tag.
func ParseKey(text string) (Key, error) {
	word, tag, tagged := strings.Cut(text, "/")
	word = strings.ToLower(word)
	name := keyNames[word]
	takesTag := name == KeyExistingObjectTag || name == KeyRequestObjectTag || name == KeyRequestTag || word == "aws:principaltag"
	if name == 0 || tagged != takesTag || tagged && tag == "" {
		return Key{}, malformed("%q is not a condition key", text)
	}
	if name == KeyAbsent || name == KeyAbsentCaller {
		tag = strings.ToLower(text)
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

// namesCaller holds the keys that have a value for each of a federated user's names. A variable takes the first.
const namesCaller KeySet = 1<<KeyUsername | 1<<KeyPrincipalARN

func (r *Request) fact(k Key) []string {
	who := r.Principal
	switch k.Name {
	case KeyUsername:
		if who.Role == User || who.Role == FederatedUser {
			return append([]string{who.Name}, who.Aliases...)
		}
	case KeyUserID:
		return []string{who.ID()}
	case KeyPrincipalAccount:
		return []string{cmp.Or(who.Account, anonymousID)}
	case KeyPrincipalARN:
		return who.arns()
	case KeyPrincipalType:
		return []string{principalTypes[who.Role]}
	case KeyTokenIssueTime:
		if !who.Issued.IsZero() {
			return []string{who.Issued.UTC().Format(time.RFC3339)}
		}
	case KeyMultiFactorPresent:
		if !who.Issued.IsZero() {
			return []string{"false"} // Amazon says so of a session, and says nothing of a long-lived key
		}
	default:
		if r.Facts != nil {
			return r.Facts.Fact(k)
		}
	}
	return nil
}

func (p *Principal) arns() []string {
	if p.Role == Anonymous {
		return nil
	}
	arns := []string{p.ARN()}
	for _, name := range p.Aliases {
		alias := Principal{Role: p.Role, Account: p.Account, Name: name}
		arns = append(arns, alias.ARN())
	}
	return arns
}
