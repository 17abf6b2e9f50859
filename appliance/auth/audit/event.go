// Package audit writes and reads the audit log, in StorageGRID's format: one line for each event.
//
// Callers format their line and add it to a bounded buffer; one goroutine writes the buffer out. So no
// request ever waits for the log's disk, and if that disk fails, lines are counted as lost.
package audit

import (
	"net/netip"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Type is the kind of an event: four characters.
type Type string

// The types.
const (
	Put        Type = "SPUT"
	Get        Type = "SGET"
	Head       Type = "SHEA"
	Delete     Type = "SDEL"
	Update     Type = "SUPD" // of an object's metadata
	Post       Type = "SPOS"
	RulesMet   Type = "ORLM"
	ILMDelete  Type = "IDEL"
	Management Type = "MGAU"
	Start      Type = "SYSU"
	Stop       Type = "SYSD"
	Lost       Type = "LOST" // lines that couldn't be written
)

// Result is how an event ended: four characters. The zero value is Success.
type Result string

// The results.
const (
	Success   Result = "SUCS"
	Denied    Result = "DENY" // authentication, a policy or a lock refused it
	NotFound  Result = "NFND"
	Throttled Result = "SLOW"
	Rejected  Result = "EREQ" // the request was at fault in another way
	Failed    Result = "EINT" // the appliance was at fault
)

// ResultOfStatus classifies an HTTP status.
func ResultOfStatus(status int) Result {
	switch {
	case status < 400:
		return Success
	case status == 401 || status == 403:
		return Denied
	case status == 404:
		return NotFound
	case status < 500 || status == 501:
		return Rejected
	default:
		return Failed
	}
}

// ResultOf classifies an error of the core, or nil.
func ResultOf(err error) Result {
	if err == nil {
		return Success
	}
	switch fault.CodeOf(err) {
	case fault.Denied, fault.NotAllowed, fault.Locked, fault.Compliance, fault.NotPermitted, fault.Quota, fault.KeyRequired:
		return Denied
	case fault.NoSuchBucket, fault.NoSuchKey, fault.NoSuchVersion, fault.NoSuchUpload:
		return NotFound
	case fault.SlowDown:
		return Throttled
	case fault.Internal, fault.Full, fault.ReadOnly, fault.Unavailable, fault.Damaged, fault.KeyUnavailable:
		return Failed
	default:
		return Rejected
	}
}

// Request is a client's request, through S3 or a mount. Zero fields are left out of its line.
type Request struct {
	Type      Type
	Result    Result
	Error     string // the S3 error code or the errno's name
	Operation string // such as "PutObject" or "unlink"
	Started   time.Time
	Trace     uint64 // shared by the lines of one request; zero: a random one

	Principal *identity.Principal // nil: anonymous, or not authenticated
	KeyHash   string              // identity.Credential's

	// Of S3.
	Source, Proxy netip.Addr
	Connection    uint64
	// Of a mount.
	Mount    string
	UID, PID uint32

	Owner       *identity.Tenant // of the bucket
	Bucket, Key string
	Subresource string
	From        string // BUCKET/KEY: the source of a copy or rename

	// Version is the version that was read, written or removed. It is not kept.
	Version *record.Summary
	// Size counts if there is no Version, as for a part.
	Size   int64
	Upload string
	Range  string

	Consistency      string // the header Consistency-Control
	BypassGovernance bool
	Retention        record.Retention
	LegalHold        record.LegalHold
	Configuration    []byte // the body that sets a subresource; its start is logged
}

// AdminRequest is a request to the admin API, or a signal that stands for one.
type AdminRequest struct {
	Method, Path string
	Query        string // must hold no secret
	Status       int
	Source       netip.Addr // zero over the Unix socket
	User         string     // such as "admin" or "uid:0"
}

// ILMEvent is something that lifecycle or ILM did to a version.
type ILMEvent struct {
	Type        Type // RulesMet or ILMDelete
	Tenant      record.TenantID
	Bucket, Key string
	Version     *record.Summary
	Rule        string
	Locations   string
}
