package s3err

import "net/http"

// Code is an error code as it appears on the wire.
type Code string

// Codes that are answered with 400.
const (
	AccessControlListNotSupported         Code = "AccessControlListNotSupported"
	AuthorizationHeaderMalformed          Code = "AuthorizationHeaderMalformed"
	AuthorizationQueryParametersError     Code = "AuthorizationQueryParametersError"
	BadDigest                             Code = "BadDigest"
	BadRequest                            Code = "BadRequest"
	EntityTooLarge                        Code = "EntityTooLarge"
	EntityTooSmall                        Code = "EntityTooSmall"
	ExpiredToken                          Code = "ExpiredToken"
	IncompleteBody                        Code = "IncompleteBody"
	InvalidArgument                       Code = "InvalidArgument"
	InvalidBucketACLWithObjectOwnership   Code = "InvalidBucketAclWithObjectOwnership"
	InvalidBucketName                     Code = "InvalidBucketName"
	InvalidDigest                         Code = "InvalidDigest"
	InvalidEncryptionAlgorithm            Code = "InvalidEncryptionAlgorithmError"
	InvalidLocationConstraint             Code = "InvalidLocationConstraint"
	InvalidPart                           Code = "InvalidPart"
	InvalidPartNumber                     Code = "InvalidPartNumber"
	InvalidPartOrder                      Code = "InvalidPartOrder"
	InvalidPolicyDocument                 Code = "InvalidPolicyDocument"
	InvalidRequest                        Code = "InvalidRequest"
	InvalidRetentionPeriod                Code = "InvalidRetentionPeriod"
	InvalidStorageClass                   Code = "InvalidStorageClass"
	InvalidTag                            Code = "InvalidTag"
	InvalidToken                          Code = "InvalidToken"
	InvalidURI                            Code = "InvalidURI"
	InvalidWriteOffset                    Code = "InvalidWriteOffset"
	KeyTooLong                            Code = "KeyTooLongError"
	MalformedACL                          Code = "MalformedACLError"
	MalformedPOSTRequest                  Code = "MalformedPOSTRequest"
	MalformedPolicy                       Code = "MalformedPolicy"
	MalformedTrailer                      Code = "MalformedTrailerError"
	MalformedXML                          Code = "MalformedXML"
	MaxMessageLengthExceeded              Code = "MaxMessageLengthExceeded"
	MaxPostPreDataLengthExceeded          Code = "MaxPostPreDataLengthExceededError"
	MetadataTooLarge                      Code = "MetadataTooLarge"
	RequestTimeout                        Code = "RequestTimeout"
	TooManyBuckets                        Code = "TooManyBuckets"
	UnresolvableGrantByEmailAddress       Code = "UnresolvableGrantByEmailAddress"
	XAmzContentSHA256Mismatch             Code = "XAmzContentSHA256Mismatch"
	XBucketLifecycleNotAllowed            Code = "XBucketLifecycleNotAllowed"
	XBucketPolicyParseException           Code = "XBucketPolicyParseException"
	XComplianceReducedRedundancyForbidden Code = "XComplianceReducedRedundancyForbidden"
	XMaxBucketPolicyLengthExceeded        Code = "XMaxBucketPolicyLengthExceeded"
)

// Codes that have another status.
const (
	AccessDenied                         Code = "AccessDenied"
	AccessForbidden                      Code = "AccessForbidden"
	BucketAlreadyExists                  Code = "BucketAlreadyExists"
	BucketAlreadyOwnedByYou              Code = "BucketAlreadyOwnedByYou"
	BucketNotEmpty                       Code = "BucketNotEmpty"
	ConditionalRequestConflict           Code = "ConditionalRequestConflict"
	InsufficientStorage                  Code = "InsufficientStorage"
	InternalError                        Code = "InternalError"
	InvalidAccessKeyID                   Code = "InvalidAccessKeyId"
	InvalidBucketState                   Code = "InvalidBucketState"
	InvalidObjectState                   Code = "InvalidObjectState"
	InvalidRange                         Code = "InvalidRange"
	MethodNotAllowed                     Code = "MethodNotAllowed"
	MissingContentLength                 Code = "MissingContentLength"
	NoSuchBucket                         Code = "NoSuchBucket"
	NoSuchBucketPolicy                   Code = "NoSuchBucketPolicy"
	NoSuchKey                            Code = "NoSuchKey"
	NoSuchLifecycleConfiguration         Code = "NoSuchLifecycleConfiguration"
	NoSuchObjectLockConfiguration        Code = "NoSuchObjectLockConfiguration"
	NoSuchPublicAccessBlockConfiguration Code = "NoSuchPublicAccessBlockConfiguration"
	NoSuchTagSet                         Code = "NoSuchTagSet"
	NoSuchUpload                         Code = "NoSuchUpload"
	NoSuchVersion                        Code = "NoSuchVersion"
	NoEncryptionConfiguration            Code = "ServerSideEncryptionConfigurationNotFoundError"
	ObjectLockConfigurationNotFound      Code = "ObjectLockConfigurationNotFoundError"
	OwnershipControlsNotFound            Code = "OwnershipControlsNotFoundError"
	PreconditionFailed                   Code = "PreconditionFailed"
	QuotaExceeded                        Code = "QuotaExceeded"
	RequestTimeTooSkewed                 Code = "RequestTimeTooSkewed"
	RestoreAlreadyInProgress             Code = "RestoreAlreadyInProgress"
	ServiceUnavailable                   Code = "ServiceUnavailable"
	SignatureDoesNotMatch                Code = "SignatureDoesNotMatch"
	SlowDown                             Code = "SlowDown"
	XComplianceConflict                  Code = "XComplianceConflict"
	XNoSuchBucketCompliance              Code = "XNoSuchBucketCompliance"
	XNotAcceptable                       Code = "XNotAcceptable"
	XNotImplemented                      Code = "XNotImplemented"
)

// Status returns the HTTP status that goes with the code.
func (c Code) Status() int {
	switch c {
	case AccessDenied, AccessForbidden, InvalidAccessKeyID, InvalidObjectState, QuotaExceeded,
		RequestTimeTooSkewed, SignatureDoesNotMatch, XComplianceConflict:
		return http.StatusForbidden
	case NoSuchBucket, NoSuchBucketPolicy, NoSuchKey,
		NoSuchLifecycleConfiguration, NoSuchObjectLockConfiguration, NoSuchPublicAccessBlockConfiguration,
		NoSuchTagSet, NoSuchUpload, NoSuchVersion, NoEncryptionConfiguration,
		ObjectLockConfigurationNotFound, OwnershipControlsNotFound,
		XNoSuchBucketCompliance:
		return http.StatusNotFound
	case MethodNotAllowed:
		return http.StatusMethodNotAllowed
	case XNotAcceptable:
		return http.StatusNotAcceptable
	case BucketAlreadyExists, BucketAlreadyOwnedByYou, BucketNotEmpty, ConditionalRequestConflict,
		InvalidBucketState, RestoreAlreadyInProgress:
		return http.StatusConflict
	case MissingContentLength:
		return http.StatusLengthRequired
	case PreconditionFailed:
		return http.StatusPreconditionFailed
	case InvalidRange:
		return http.StatusRequestedRangeNotSatisfiable
	case InternalError:
		return http.StatusInternalServerError
	case XNotImplemented:
		return http.StatusNotImplemented
	case ServiceUnavailable, SlowDown:
		return http.StatusServiceUnavailable
	case InsufficientStorage:
		return http.StatusInsufficientStorage
	default:
		return http.StatusBadRequest
	}
}
