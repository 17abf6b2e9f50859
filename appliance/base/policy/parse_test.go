package policy

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

// bucketPolicy returns a policy of one valid statement in which old has been replaced.
func bucketPolicy(old, replacement string) string {
	const valid = `{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::b/*"}]}`
	return strings.Replace(valid, old, replacement, 1)
}

func withCondition(condition string) string {
	return bucketPolicy(`"Effect"`, `"Condition":`+condition+`,"Effect"`)
}

func TestWhatWouldBeIgnoredIsRefusedByName(t *testing.T) {
	for _, test := range []struct {
		text    string
		problem Problem
		message string
	}{
		{"", NotJSON, "not JSON"},
		{"{\n\n,}", NotJSON, "line 3"},
		{bucketPolicy("", "") + "{}", NotJSON, "not JSON"},
		{"\xff\xfe{\x00}\x00", NotJSON, "UTF-16"},
		{`{"Id":"` + "\xe9" + `"}`, NotJSON, "not UTF-8"},
		{bucketPolicy("", strings.Repeat(" ", MaxBucketBytes)), TooLong, "20480"},
		{strings.Repeat("[", 50) + strings.Repeat("]", 50), Malformed, "nested"},
		{`[]`, Malformed, "JSON object"},
		{`{"Statement":[]}`, Malformed, "no statement"},
		{bucketPolicy("2012", "2013"), Malformed, "Version"},
		{bucketPolicy("Statement", "statement"), Malformed, `"statement"`},
		{bucketPolicy("Allow", "allow"), Malformed, "Effect"},
		{bucketPolicy(`"Effect"`, `"Effect":"Deny","Effect"`), Malformed, "twice"},
		{bucketPolicy(`"Effect"`, `"Conditions":{},"Effect"`), Malformed, `"Conditions"`},
		{bucketPolicy(`"Effect"`, `"NotAction":"s3:*","Effect"`), Malformed, "both"},
		{bucketPolicy(`"Principal":"*",`, ""), Malformed, "Principal is missing"},
		{bucketPolicy("Principal", "NotPrincipal"), Malformed, "only with Deny"},
		{bucketPolicy(`"*"`, `{"Service":"s3"}`), Malformed, `"Service"`},
		{bucketPolicy(`"*"`, `{"AWS":"arn:aws:iam::1:user/*"}`), Malformed, "wildcard"},
		{bucketPolicy(`"*"`, `{"AWS":"alice"}`), Malformed, `"alice"`},
		{bucketPolicy("GetObject", "GetObjects"), Malformed, `"s3:GetObjects"`},
		{bucketPolicy(`"s3:GetObject"`, "[]"), Malformed, "empty list"},
		{bucketPolicy("arn:aws:s3:::", ""), Malformed, "not of the form"},
		{bucketPolicy(":b/", ":other/"), Malformed, "not in the bucket"},
		{bucketPolicy("/*", "/${aws:user}"), Malformed, "not a variable"},
		{bucketPolicy("/*", "/${aws:username"), Malformed, "closing brace"},
		{withCondition(`{"StringEqual":{"s3:prefix":"a"}}`), Malformed, `"StringEqual"`},
		{withCondition(`{"NullIfExists":{"s3:prefix":true}}`), Malformed, `"NullIfExists"`},
		{withCondition(`{"StringEquals":{"s3:prefixes":"a"}}`), Malformed, `"s3:prefixes"`},
		{withCondition(`{"StringEquals":{"s3:ExistingObjectTag":"a"}}`), Malformed, "not a condition key"},
		{withCondition(`{"StringEquals":{}}`), Malformed, "at least one key"},
		{withCondition(`{"StringEquals":{"aws:SourceIp":"10.0.0.0/8"}}`), Malformed, "use IpAddress"},
		{withCondition(`{"NumericEquals":{"s3:max-keys":"NaN"}}`), Malformed, "not a number"},
		{withCondition(`{"DateLessThan":{"aws:CurrentTime":"soon"}}`), Malformed, "ISO 8601"},
		{withCondition(`{"Bool":{"aws:SecureTransport":"yes"}}`), Malformed, "true or false"},
		{withCondition(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/33"}}`), Malformed, "IP address"},
	} {
		_, err := ParseBucket([]byte(test.text), "b")
		if wrong, ok := errors.AsType[*Error](err); !ok || wrong.Problem != test.problem || !strings.Contains(wrong.Message, test.message) {
			t.Errorf("%.150q: got %v, want %q", test.text, err, test.message)
		}
	}
}

func TestEachKindOfPolicyHasItsOwnElementsAndSize(t *testing.T) {
	const trust = `{"Statement":{"Effect":"Allow","Principal":{"AWS":"1"},"Action":"sts:AssumeRole"}}`
	identity := bucketPolicy(`"Principal":"*",`, "")
	for i, test := range []struct {
		parse      func([]byte) (*Policy, error)
		text, want string
	}{
		{ParseGroup, "\ufeff" + identity + "\r\n", "<nil>"},
		{ParseGroup, bucketPolicy("", ""), "a group policy has no Principal"},
		{ParseGroup, fmt.Sprintf("%*s", MaxGroupBytes, identity), "<nil>"},
		{ParseGroup, fmt.Sprintf("%*s", MaxGroupBytes+1, identity), "at most 5120"},
		{ParseSession, fmt.Sprintf("%*s", MaxSessionBytes+1, identity), "at most 2048"},
		{ParseTrust, trust, "<nil>"},
		{ParseTrust, bucketPolicy("", ""), "must be sts:AssumeRole"},
	} {
		if _, err := test.parse([]byte(test.text)); !strings.Contains(fmt.Sprint(err), test.want) {
			t.Errorf("case %d: got %v, want %s", i, err, test.want)
		}
	}
}

func TestEveryPermissionHasItsOwnName(t *testing.T) {
	for a := Action(1); a < ActionCount; a++ {
		if parsed, err := ParseAction(strings.ToUpper(a.String())); parsed != a {
			t.Errorf("%s is read as %s, %v", a, parsed, err)
		}
		if v := a.OnVersion(); v != a && strings.Replace(v.String(), "Version", "", 1) != a.String() {
			t.Errorf("on a version, %s becomes %s", a, v)
		}
	}
}

func FuzzAPolicyIsRefusedOrCanBeEvaluated(f *testing.F) {
	f.Add(bucketPolicy("/*", "/${aws:username, 'x'}/${*}?"))
	f.Add(withCondition(`{"ForAnyValue:ArnLike":{"aws:PrincipalArn":["arn:*:*:*:*:*"]},"Null":{"s3:prefix":true}}`))
	f.Fuzz(func(t *testing.T, text string) {
		p, err := ParseBucket([]byte(text), "b")
		if _, ours := errors.AsType[*Error](err); err != nil && !ours {
			t.Fatalf("an error of the type %T", err)
		}
		v := p.Evaluate(&Request{Principal: alice(), Action: GetObject, Bucket: "b", Key: text})
		if v.Effect == Deny && !p.MayDeny(GetObject) {
			t.Error("MayDeny misses a deny")
		}
	})
}
