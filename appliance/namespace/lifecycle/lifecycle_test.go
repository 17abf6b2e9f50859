package lifecycle_test

import (
	"encoding/xml"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const day = lifecycle.Day(24 * time.Hour)

func parse(t *testing.T, rule string) (*lifecycle.Configuration, error) {
	t.Helper()
	c := &lifecycle.Configuration{MinimumSize: lifecycle.SmallStay}
	if err := xml.Unmarshal([]byte("<LifecycleConfiguration><Rule><Status>Enabled</Status>"+rule+"</Rule></LifecycleConfiguration>"), c); err != nil {
		t.Fatal(err)
	}
	return c, c.Prepare(func(class record.Class) bool { return class == "COLD" })
}

func TestRulesThatCannotBeFollowedAreRefused(t *testing.T) {
	const expire = "<Expiration><Days>5</Days></Expiration>"
	for rule, want := range map[string]fault.Code{
		"":                                    fault.InvalidRequest,
		"<Filter><Suffix/></Filter>" + expire: fault.Malformed,
		"<Prefix/><Filter/>" + expire:         fault.Malformed,
		"<Filter><And><And/></And></Filter>" + expire:                                       fault.Malformed,
		"<Filter><ObjectSizeLessThan>0</ObjectSizeLessThan></Filter>" + expire:              fault.InvalidArgument,
		"<Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition>":       fault.InvalidArgument,
		"<Transition><Days>5</Days><StorageClass>COLD</StorageClass></Transition>" + expire: fault.InvalidArgument,
		"<Expiration/>":                  fault.Malformed,
		"<Filter>tmp/</Filter>" + expire: fault.Malformed,
		"<Filter><Tag><Key>k</Key><Val>v</Val></Tag></Filter>" + expire:                                                                 fault.Malformed,
		"<Expiration><Days>1</Days><Prefix>tmp/</Prefix></Expiration>":                                                                  fault.Malformed,
		"<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays><NewerVersions>9</NewerVersions></NoncurrentVersionExpiration>": fault.Malformed,
		"<Expiration><Days>0</Days></Expiration>":                                                                                       fault.InvalidArgument,
		"<Expiration><Date>2030-01-01T00:00:01Z</Date></Expiration>":                                                                    fault.InvalidArgument,
		"<NoncurrentVersionExpiration/>":                                                                                                fault.Malformed,
		"<AbortIncompleteMultipartUpload/>":                                                                                             fault.InvalidArgument,
	} {
		if _, err := parse(t, rule); err == nil || fault.CodeOf(err) != want {
			t.Errorf("%s: %v", rule, err)
		}
	}
}

func TestExpiryFollowsTheFilterAndRoundsUpToMidnight(t *testing.T) {
	date := func(d, hour int) record.Time { return record.TimeOf(time.Date(2030, 1, d, hour, 0, 0, 0, time.UTC)) }
	object := &record.Version{Summary: record.Summary{Written: date(15, 10), Size: 100}, Tags: record.Pairs{{Name: "k", Value: "v"}}}
	marker := &record.Version{Summary: record.Summary{Written: date(15, 10), DeleteMarker: true}}
	const (
		three = "<Expiration><Days>3</Days></Expiration>"
		spare = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>"
		sweep = "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>"
	)
	for _, c := range []struct {
		rule    string
		subject lifecycle.Subject
		want    record.Time
	}{
		{three, lifecycle.Subject{Version: object}, date(19, 0)},
		{three, lifecycle.Subject{Version: object, Replaced: date(16, 0)}, lifecycle.Never},
		{"<Expiration><Days>2147483647</Days></Expiration>", lifecycle.Subject{Version: object}, lifecycle.Never},
		{"<Expiration><Date>2030-01-02T00:00:00Z</Date></Expiration>", lifecycle.Subject{Version: object}, date(2, 0)},
		{"<Prefix>b</Prefix>" + three, lifecycle.Subject{Key: "a", Version: object}, lifecycle.Never},
		{"<Filter><And><Prefix>a</Prefix><Tag><Key>k</Key><Value>v</Value></Tag></And></Filter>" + three, lifecycle.Subject{Key: "a", Version: object}, date(19, 0)},
		{"<Filter><Tag><Key>k</Key><Value>w</Value></Tag></Filter>" + three, lifecycle.Subject{Version: object}, lifecycle.Never},
		{"<Filter><ObjectSizeGreaterThan>100</ObjectSizeGreaterThan></Filter>" + three, lifecycle.Subject{Version: object}, lifecycle.Never},
		{"<Filter><ObjectSizeLessThan>101</ObjectSizeLessThan></Filter>" + three, lifecycle.Subject{Version: object}, date(19, 0)},
		{spare, lifecycle.Subject{Version: object, Replaced: date(20, 1), Newer: 1}, lifecycle.Never},
		{spare, lifecycle.Subject{Version: object, Replaced: date(20, 1), Newer: 2}, date(22, 0)},
		{sweep, lifecycle.Subject{Version: object}, lifecycle.Never},
		{sweep, lifecycle.Subject{Version: marker}, marker.Written},
	} {
		rules, err := parse(t, c.rule)
		if got, _ := rules.Expiry(&c.subject, day); err != nil || got.At != c.want {
			t.Errorf("%s on %+v: %v, want %v (%v)", c.rule, c.subject, got.At.Time(), c.want.Time(), err)
		}
	}
}
