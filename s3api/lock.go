package s3api

import (
	"encoding/xml"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	headerLockMode  = "X-Amz-Object-Lock-Mode"
	headerLockUntil = "X-Amz-Object-Lock-Retain-Until-Date"
	headerLegalHold = "X-Amz-Object-Lock-Legal-Hold"

	lockTimeLayout = "2006-01-02T15:04:05.000Z"
	enabled        = "Enabled"
)

func parseLockMode(name string) (record.LockMode, bool) {
	for _, mode := range [...]record.LockMode{record.Governance, record.Compliance} {
		if name == mode.String() {
			return mode, true
		}
	}
	return record.Unlocked, false
}

func holdName(hold record.LegalHold) string {
	return [...]string{record.HoldOff: "OFF", record.HoldOn: "ON"}[hold]
}

// parseHold and parseRetention fail with the code given, since it differs between a header and a document.
func parseHold(name string, malformed s3err.Code) (record.LegalHold, error) {
	for _, hold := range [...]record.LegalHold{record.HoldOff, record.HoldOn} {
		if name == holdName(hold) {
			return hold, nil
		}
	}
	return record.HoldUnset, malformed.New("A legal hold is ON or OFF.")
}

func (r *request) parseRetention(modeName, date string, malformed s3err.Code) (record.Retention, error) {
	if modeName == "" && date == "" {
		return record.Retention{}, nil
	}
	mode, known := parseLockMode(modeName)
	until, err := time.Parse(time.RFC3339Nano, date)
	switch {
	case !known:
		return record.Retention{}, malformed.New("A retention needs the mode GOVERNANCE or COMPLIANCE.")
	case err != nil || until.UTC().Year() > 9999:
		return record.Retention{}, malformed.New("A retention needs a date such as 2030-01-31T12:00:00Z.")
	case !until.After(r.actor.Now):
		return record.Retention{}, s3err.InvalidArgument.New("The date that a retention ends must be in the future.")
	}
	return record.Retention{Mode: mode, Until: until.UTC().Truncate(time.Millisecond)}, nil
}

// requestedLock reads the lock that a write asks for.
func (r *request) requestedLock() (retention record.Retention, hold record.LegalHold, err error) {
	retention, err = r.parseRetention(r.header(headerLockMode), r.header(headerLockUntil), s3err.InvalidArgument)
	if name := r.header(headerLegalHold); name != "" && err == nil {
		hold, err = parseHold(name, s3err.InvalidArgument)
	}
	return retention, hold, err
}

func (r *request) bypassesGovernance() bool {
	r.event.BypassGovernance = r.flag("X-Amz-Bypass-Governance-Retention")
	return r.event.BypassGovernance
}

// setLock shows a version's lock to those who may ask for it.
func (r *request) setLock(o objects.Object) {
	v := o.Version
	if v.Retention.Mode != record.Unlocked && r.authorizeAlso(policy.GetObjectRetention, r.call.Version, o) == nil {
		r.set(headerLockMode, v.Retention.Mode.String())
		r.set(headerLockUntil, v.Retention.Until.UTC().Format(lockTimeLayout))
	}
	if v.LegalHold != record.HoldUnset && r.authorizeAlso(policy.GetObjectLegalHold, r.call.Version, o) == nil {
		r.set(headerLegalHold, holdName(v.LegalHold))
	}
}

type lockConfiguration struct {
	XMLName xml.Name          `xml:"ObjectLockConfiguration"`
	Enabled string            `xml:"ObjectLockEnabled"`
	Default *defaultRetention `xml:"Rule>DefaultRetention"`
}

type defaultRetention struct {
	Mode  string `xml:"Mode"`
	Days  *int   `xml:"Days"`
	Years *int   `xml:"Years"`

	EventHold *struct{} `xml:"DefaultEventHold"`
}

func (c *lockConfiguration) lock() (record.ObjectLock, error) {
	lock, d := record.ObjectLock{Enabled: true}, c.Default
	if c.Enabled != enabled {
		return lock, s3err.MalformedXML.New("ObjectLockEnabled must be Enabled.")
	}
	if d == nil {
		return lock, nil
	}
	var known bool
	switch lock.Mode, known = parseLockMode(d.Mode); {
	case d.EventHold != nil:
		return lock, errEventHold()
	case !known || (d.Days == nil) == (d.Years == nil):
		return lock, s3err.MalformedXML.New("A default retention has the mode GOVERNANCE or COMPLIANCE, and either Days or Years.")
	case d.Days != nil:
		lock.Days = *d.Days
	default:
		lock.Years = *d.Years
	}
	if lock.Days+lock.Years <= 0 {
		return lock, s3err.InvalidRetentionPeriod.New("A default retention lasts at least a day.")
	}
	return lock, nil
}

func (r *request) putObjectLockConfiguration() error {
	var c lockConfiguration
	if err := decodeDocument(r, &c); err != nil {
		return err
	}
	lock, err := c.lock()
	if err != nil {
		return err
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Lock = lock })
}

func (r *request) getObjectLockConfiguration() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if !b.Lock.Enabled {
		return s3err.ObjectLockConfigurationNotFound.New("The bucket doesn't have Object Lock enabled.")
	}
	c := lockConfiguration{Enabled: enabled}
	if b.Lock.Days > 0 {
		c.Default = &defaultRetention{Mode: b.Lock.Mode.String(), Days: &b.Lock.Days}
	} else if b.Lock.Years > 0 {
		c.Default = &defaultRetention{Mode: b.Lock.Mode.String(), Years: &b.Lock.Years}
	}
	return replyDocument(r, c)
}

type retentionDocument struct {
	XMLName xml.Name `xml:"Retention"`
	Mode    string   `xml:"Mode"`
	Until   string   `xml:"RetainUntilDate"`

	EventHold *struct{} `xml:"EventHold"`
}

func errEventHold() error {
	return s3err.XNotImplemented.New("Event holds aren't implemented; use a legal hold.")
}

type holdDocument struct {
	XMLName xml.Name `xml:"LegalHold"`
	Status  string   `xml:"Status"`
}

func requireLock(b *catalog.Bucket) error {
	if !b.Lock.Enabled {
		return s3err.InvalidRequest.New("The bucket doesn't have Object Lock enabled.")
	}
	return nil
}

// lockable returns the version that the request names, in a bucket with Object Lock.
func (r *request) lockable() (*record.Version, error) {
	o, err := r.objects.Stat(r.call)
	if r.setVersion(o); err != nil {
		return nil, notOnMarker(o, err)
	}
	return o.Version, requireLock(o.Bucket)
}

func (r *request) getObjectRetention() error {
	v, err := r.lockable()
	if err != nil {
		return err
	}
	if v.Retention.Mode == record.Unlocked {
		return s3err.NoSuchObjectLockConfiguration.New("The version has no retention.")
	}
	return replyDocument(r, retentionDocument{Mode: v.Retention.Mode.String(), Until: v.Retention.Until.UTC().Format(lockTimeLayout)})
}

func (r *request) putObjectRetention() error {
	var d retentionDocument
	if err := decodeDocument(r, &d); err != nil {
		return err
	}
	if d.EventHold != nil {
		return errEventHold()
	}
	retention, err := r.parseRetention(d.Mode, d.Until, s3err.MalformedXML)
	if err != nil {
		return err
	}
	r.actor.Retention, r.event.Retention = retention, retention
	return r.amend(http.StatusOK, func(b *catalog.Bucket, v *record.Version) error {
		v.Retention = retention
		return requireLock(b)
	})
}

func (r *request) getObjectLegalHold() error {
	v, err := r.lockable()
	if err != nil {
		return err
	}
	if v.LegalHold == record.HoldUnset {
		return s3err.NoSuchObjectLockConfiguration.New("The version has never had a legal hold.")
	}
	return replyDocument(r, holdDocument{Status: holdName(v.LegalHold)})
}

func (r *request) putObjectLegalHold() error {
	var d holdDocument
	if err := decodeDocument(r, &d); err != nil {
		return err
	}
	hold, err := parseHold(d.Status, s3err.MalformedXML)
	if err != nil {
		return err
	}
	r.actor.LegalHold, r.event.LegalHold = hold, hold
	return r.amend(http.StatusOK, func(b *catalog.Bucket, v *record.Version) error {
		v.LegalHold = hold
		return requireLock(b)
	})
}
