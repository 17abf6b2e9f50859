package policy

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func alice() *Principal {
	return &Principal{Role: User, Account: "1", Name: "alice", UUID: "ab-12", Groups: []string{"staff"}}
}

func parse(t *testing.T, text string) *Policy {
	t.Helper()
	p, err := ParseBucket([]byte(text), "b")
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return p
}

func get(who *Principal, key string) *Request {
	return &Request{Principal: who, Action: GetObject, Bucket: "b", Key: key}
}

func TestADenyWinsWhereverItStandsAndIsNamed(t *testing.T) {
	p := parse(t, `{"Statement":[
		{"Sid":"All","Effect":"Allow","Principal":"*","Action":"s3:Get*","Resource":"*"},
		{"Sid":"Secret","Effect":"Deny","Principal":"*","Action":"s3:*","Resource":"arn:aws:s3:::b/secret*"},
		{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"*"}]}`)
	for key, want := range map[string]Verdict{"open": {Allow, 1, "All"}, "secret": {Deny, 2, "Secret"}} {
		if got := p.Evaluate(get(alice(), key)); got != want {
			t.Errorf("%s: %+v", key, got)
		}
	}
	if open, secret := p.Denies().Evaluate(get(alice(), "open")), p.Denies().Evaluate(get(alice(), "secret")); open.Effect != Silent || secret.Statement != 2 {
		t.Errorf("the denies alone say %+v and %+v", open, secret)
	}
}

func TestPrincipals(t *testing.T) {
	callers := map[string]*Principal{
		"anonymous": {}, "root": {Role: Root, Account: "1", Name: "root"}, "alice": alice(),
		"federated": {Role: FederatedUser, Account: "1", Name: "Alice", FederatedGroups: []string{"Staff"}},
		"foreign":   {Role: User, Account: "2", Name: "alice", UUID: "ab-12", Groups: []string{"staff"}},
	}
	for name, matched := range map[string]string{
		"*":                                    "anonymous root alice federated foreign",
		"1":                                    "root alice federated",
		"arn:aws:iam::1:root":                  "root",
		"arn:aws:iam::1:user/alice":            "alice",
		"urn:sgws:identity::1:user/alice":      "alice",
		"arn:aws:iam::1:user/Alice":            "",
		"arn:aws:iam::1:user/root":             "",
		"arn:aws:iam::1:group/staff":           "alice",
		"arn:aws:iam::1:user-uuid/AB-12":       "alice",
		"arn:aws:iam::1:federated-user/alice":  "federated",
		"arn:aws:iam::1:federated-group/staff": "federated",
	} {
		named := parse(t, bucketPolicy(`"*"`, `{"AWS":"`+name+`"}`))
		others := parse(t, bucketPolicy(`"Allow","Principal":"*"`, `"Deny","NotPrincipal":{"AWS":"`+name+`"}`))
		for caller, who := range callers {
			want := strings.Contains(matched, caller)
			if (named.Evaluate(get(who, "k")).Effect == Allow) != want || (others.Evaluate(get(who, "k")).Effect == Deny) == want {
				t.Errorf("%s and %s: want a match to be %v", name, caller, want)
			}
		}
	}
}

func TestResourcesAndVariables(t *testing.T) {
	star := &Principal{Role: User, Account: "1", Name: "*"}
	for _, test := range []struct {
		resource string
		who      *Principal
		key      string
		want     bool
	}{
		{"b", alice(), "k", false},
		{"b*", alice(), "k", true},
		{"b/?", alice(), "é", true},
		{"b/?", alice(), "ab", false},
		{"b/K", alice(), "k", false},
		{"b/${aws:username}/*", alice(), "alice/x/y", true},
		{"b/${aws:username}/*", alice(), "bob/x", false},
		{"b/${aws:username}/*", star, "bob/x", false},
		{"b/${aws:username}/*", &Principal{}, "/x", false},
		{"b/${aws:username, 'guest'}/*", &Principal{}, "guest/x", true},
		{"b/${*}${?}${$}", alice(), "*?$", true},
		{"b/${*}", alice(), "k", false},
	} {
		for _, prefix := range []string{"arn:aws:s3:::", "urn:sgws:s3:::"} {
			text := bucketPolicy("arn:aws:s3:::b/*", prefix+test.resource)
			in, out := parse(t, text), parse(t, strings.Replace(text, "Resource", "NotResource", 1))
			if r := get(test.who, test.key); (in.Evaluate(r).Effect == Allow) != test.want || (out.Evaluate(r).Effect == Allow) == test.want {
				t.Errorf("%s and %q: want a match to be %v", test.resource, test.key, test.want)
			}
		}
	}
}

func TestWildcardsAgreeWithRegularExpressions(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(letters ...rune) string {
		w := make([]rune, random.IntN(7))
		for i := range w {
			w[i] = letters[random.IntN(len(letters))]
		}
		return string(w)
	}
	for range 3000 {
		pattern, text := word('a', 'é', '*', '?'), word('a', 'é', '/')
		want := regexp.MustCompile("^" + strings.NewReplacer("*", ".*", "?", ".").Replace(pattern) + "$").MatchString(text)
		if match(wildcards(pattern), text) != want {
			t.Fatalf("%q and %q: want %v", pattern, text, want)
		}
	}
}

func TestConditions(t *testing.T) {
	const key = "s3:RequestObjectTagKeys"
	for _, test := range []struct {
		operator, operands string
		holds, fails       []string // each is the request's values, with spaces between them
	}{
		{"StringEquals", `["a","b*"]`, []string{"a", "b*"}, []string{"", "A", "bc"}},
		{"StringEquals", `"${aws:username}"`, []string{"alice"}, []string{"bob"}},
		{"StringNotEquals", `["a","b"]`, []string{"", "c"}, []string{"a", "b", "c a"}},
		{"StringEqualsIfExists", `"a"`, []string{"", "a"}, []string{"b"}},
		{"StringEqualsIgnoreCase", `"é"`, []string{"É"}, []string{"e"}},
		{"StringNotEqualsIgnoreCase", `"a"`, []string{"b"}, []string{"A"}},
		{"StringLike", `"a?/*"`, []string{"ab/", "ab/c/d"}, []string{"", "a/"}},
		{"StringNotLike", `"a*"`, []string{"", "b"}, []string{"ab"}},
		{"NumericEquals", `10`, []string{"10", "10.0"}, []string{"", "ten", "11"}},
		{"NumericNotEquals", `10`, []string{"", "9"}, []string{"10"}},
		{"NumericLessThan", `"10"`, []string{"9"}, []string{"10", "x"}},
		{"NumericLessThanEquals", `10`, []string{"10"}, []string{"100"}},
		{"NumericGreaterThan", `10`, []string{"11"}, []string{"10"}},
		{"NumericGreaterThanEquals", `10`, []string{"10"}, []string{"9"}},
		{"DateEquals", `"2030-01-01"`, []string{"2030-01-01T01:00:00+01:00", "1893456000"}, []string{"2030-01-02"}},
		{"DateNotEquals", `"2030-01-01"`, []string{"2030-01-02"}, []string{"2030-01-01"}},
		{"DateLessThan", `"2030-01-01"`, []string{"2029-12-31T23:59:59Z"}, []string{"2030-01-01"}},
		{"DateLessThanEquals", `"2030-01-01"`, []string{"2030-01-01"}, []string{"2030-01-02"}},
		{"DateGreaterThan", `"2030-01-01"`, []string{"2030-01-02"}, []string{"2030-01-01"}},
		{"DateGreaterThanEquals", `"2030-01-01"`, []string{"2030-01-01"}, []string{"2029-01-01"}},
		{"Bool", `false`, []string{"false"}, []string{"", "true"}},
		{"IpAddress", `["10.0.0.9/8","2001:db8::1"]`, []string{"10.2.3.4", "::ffff:10.0.0.1", "2001:db8::1"}, []string{"", "11.0.0.1", "2001:db8::2"}},
		{"NotIpAddress", `"10.0.0.0/8"`, []string{"", "11.0.0.1"}, []string{"10.0.0.1"}},
		{"ArnLike", `"urn:sgws:identity::*:user/*"`, []string{"arn:aws:iam::1:user/a"}, []string{"arn:aws:iam::1:2:user/a", "x"}},
		{"ArnNotEquals", `"arn:aws:iam::1:root"`, []string{"arn:aws:iam::2:root"}, []string{"arn:aws:iam::1:root"}},
		{"Null", `true`, []string{""}, []string{"a"}},
		{"Null", `"false"`, []string{"a"}, []string{""}},
		{"ForAllValues:StringEquals", `["a","b"]`, []string{"", "a b"}, []string{"a c"}},
		{"ForAnyValue:StringEquals", `["a","b"]`, []string{"c a"}, []string{"", "c"}},
		{"ForAllValues:StringNotEquals", `"a"`, []string{"", "b c"}, []string{"b a"}},
		{"ForAnyValue:StringNotEquals", `"a"`, []string{"a b"}, []string{"", "a"}},
	} {
		p := parse(t, withCondition(`{"`+test.operator+`":{"`+key+`":`+test.operands+`}}`))
		for want, cases := range map[Effect][]string{Allow: test.holds, Silent: test.fails} {
			for _, values := range cases {
				r := get(alice(), "k")
				r.Facts = FactMap{{Name: KeyRequestObjectTagKeys}: strings.Fields(values)}
				if got := p.Evaluate(r).Effect; got != want {
					t.Errorf("%s %s of %q: effect %d", test.operator, test.operands, values, got)
				}
			}
		}
	}
}

func TestAPolicyIsPublicUnlessItFixesItsCallers(t *testing.T) {
	for text, want := range map[string]bool{
		bucketPolicy("", ""):               true,
		bucketPolicy("Allow", "Deny"):      false,
		bucketPolicy(`"*"`, `{"AWS":"1"}`): false,

		withCondition(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/8"}}`):            false,
		withCondition(`{"IpAddress":{"aws:SourceIp":"0.0.0.0/1"}}`):             true,
		withCondition(`{"NotIpAddress":{"aws:SourceIp":"10.0.0.0/8"}}`):         true,
		withCondition(`{"StringEquals":{"aws:PrincipalAccount":"1"}}`):          false,
		withCondition(`{"StringEqualsIfExists":{"aws:PrincipalAccount":"1"}}`):  true,
		withCondition(`{"StringEquals":{"aws:PrincipalAccount":"anonymous"}}`):  true,
		withCondition(`{"StringEquals":{"aws:userid":["1","anonymous"]}}`):      true,
		withCondition(`{"StringEquals":{"aws:SourceVpce":"vpce-1"}}`):           false,
		withCondition(`{"StringLike":{"aws:PrincipalAccount":"1*"}}`):           true,
		withCondition(`{"StringEquals":{"aws:Referer":"https://example.com"}}`): true,
	} {
		if parse(t, text).Public() != want {
			t.Errorf("%s: want %v", text, want)
		}
	}
}

func TestDenyingAllButPutObjectIsNotWriteOnce(t *testing.T) {
	p := parse(t, bucketPolicy(`"Allow","Principal":"*","Action":"s3:GetObject"`, `"Deny","Principal":"*","NotAction":"s3:PutObject"`))
	if p.MayDeny(PutObject) || p.MayDeny(PutOverwriteObject) || !p.MayDeny(GetObject) {
		t.Error("NotAction denies the wrong permissions")
	}
}

func TestReadyMadePolicies(t *testing.T) {
	actions := []Action{GetObject, PutObject, DeleteObject, DeleteObjectVersion, PutLifecycleConfiguration}
	for name, want := range map[string][]Effect{
		"read-only":             {Allow, Silent, Silent, Silent, Silent},
		"full-access":           {Allow, Allow, Allow, Allow, Allow},
		"ransomware-mitigation": {Allow, Allow, Allow, Deny, Deny},
	} {
		text, _ := Preset(name)
		p, err := ParseGroup([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		for i, action := range actions {
			if got := p.Evaluate(&Request{Principal: alice(), Action: action, Bucket: "b", Key: "k"}).Effect; got != want[i] {
				t.Errorf("%s gives %s the effect %d", name, action, got)
			}
		}
	}
}
