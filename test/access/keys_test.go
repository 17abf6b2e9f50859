package access_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/test/harness"
)

// facts gives each condition key its value, as Amazon's reference has it. A value may hold wildcards.
type facts map[string]string

const absent = ""

func (f facts) with(others ...facts) facts {
	all := maps.Clone(f)
	for _, other := range others {
		maps.Copy(all, other)
	}
	return all
}

func statement(effect, action, resource, condition string) string {
	return fmt.Sprintf(`{"Effect":%q,"Principal":"*","Action":%q,"Resource":"arn:aws:s3:::%s","Condition":{%s}}`, effect, action, resource, condition)
}

func policyOf(statements ...string) string {
	return `{"Statement":[` + strings.Join(statements, ",") + `]}`
}

// check has a policy deny one object for each key, if that key has its value, and then writes each object.
// The object "control" is open to all, which shows that nothing else stands in the way.
func (f facts) check(t *testing.T, owner caller, refused func(object string) bool) {
	t.Helper()
	keys, statements := slices.Sorted(maps.Keys(f)), []string{statement("Allow", "s3:*", "data/*", "")}
	for i, key := range keys {
		condition := fmt.Sprintf(`"StringLike":{%q:%q}`, key, f[key])
		if f[key] == absent {
			condition = fmt.Sprintf(`"Null":{%q:true}`, key)
		}
		statements = append(statements, statement("Deny", "s3:PutObject", fmt.Sprint("data/", i), condition))
	}
	owner.expect("ok", "PUT /data?policy", policyOf(statements...))
	if refused("control") {
		t.Fatal("the control is refused")
	}
	for i, key := range keys {
		if !refused(fmt.Sprint(i)) {
			t.Errorf("%s isn't %q", key, f[key])
		}
	}
}

func (c caller) unsigned() caller {
	c.keys = aws.Credentials{}
	return c
}

// presigned sends a link whose holder adds the digest of the body, which the signature doesn't cover.
func (c caller) presigned(object string) answer {
	request, err := http.NewRequestWithContext(c.t.Context(), http.MethodPut, c.url+"/data/"+object+"?X-Amz-Expires=600", nil)
	harness.Must(c.t, err)
	link, _, err := v4.NewSigner().PresignHTTP(c.t.Context(), c.keys, request, "UNSIGNED-PAYLOAD", "s3", "us-east-1", time.Now())
	harness.Must(c.t, err)
	return c.unsigned().send("PUT "+strings.TrimPrefix(link, c.url), "", "X-Amz-Content-Sha256: "+emptyDigest)
}

const emptyDigest = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

func (c caller) signedV2(object string) answer {
	date, token := time.Now().UTC().Format("Mon, 2 Jan 2006 15:04:05 GMT"), ""
	if c.keys.SessionToken != "" {
		token = "x-amz-security-token:" + c.keys.SessionToken + "\n"
	}
	mac := hmac.New(sha1.New, []byte(c.keys.SecretAccessKey))
	mac.Write([]byte("PUT\n\n\n" + date + "\n" + token + "/data/" + object))
	authorization := "Authorization: AWS " + c.keys.AccessKeyID + ":" + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	return c.unsigned().send("PUT /data/"+object, "", "Date: "+date, authorization, strings.Replace(strings.TrimSpace(token), ":", ": ", 1))
}

// post sends a form that is signed at the time given. Two of its fields name headers that a form doesn't obey.
func (c caller) post(object string, signed time.Time) answer {
	scope := signed.UTC().Format("20060102") + "/us-east-1/s3/aws4_request"
	fields := map[string]string{
		"key": object, "x-amz-content-sha256": emptyDigest, "x-amz-copy-source": "data/a", "x-amz-security-token": c.keys.SessionToken,
		"x-amz-algorithm": "AWS4-HMAC-SHA256", "x-amz-credential": c.keys.AccessKeyID + "/" + scope, "x-amz-date": signed.UTC().Format("20060102T150405Z"),
	}
	conditions := `{"bucket":"data"}`
	for name, value := range fields {
		conditions += fmt.Sprintf(",{%q:%q}", name, value)
	}
	fields["policy"] = base64.StdEncoding.EncodeToString([]byte(`{"expiration":"2100-01-01T00:00:00Z","conditions":[` + conditions + `]}`))
	key := []byte("AWS4" + c.keys.SecretAccessKey)
	for _, step := range append(strings.Split(scope, "/"), fields["policy"]) {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(step))
		key = mac.Sum(nil)
	}
	fields["x-amz-signature"] = hex.EncodeToString(key)
	var body strings.Builder
	for _, name := range append(slices.Collect(maps.Keys(fields)), "file") {
		fmt.Fprintf(&body, "--edge\r\nContent-Disposition: form-data; name=%q\r\n\r\n%s\r\n", name, fields[name])
	}
	return c.unsigned().send("POST /data", body.String()+"--edge--\r\n", "Content-Type: multipart/form-data; boundary=edge")
}

func refusal(t *testing.T, send func(object string) answer) func(string) bool {
	return func(object string) bool {
		a := send(object)
		if a.outcome() != "ok" && !a.denied() {
			t.Fatalf("got %d %s", a.status, a.body)
		}
		return a.denied()
	}
}

func TestConditionKeysOfEachCallerAndEachWayOfSigning(t *testing.T) {
	t.Parallel()
	directory := ldaptest.Start(t)
	directory.AddUser("dana", "danas-password")
	d := harness.Start(t, harness.Options{Mount: true, TLS: true, Extra: user("worker", "none") + "uuid = 'worker-id'\n" +
		fmt.Sprintf("[tenant.ldap]\nurl = %q\nca = '''%s'''\nbind_dn = %q\nbind_password = %q\nuser_base = %q\ngroup_base = %q\n",
			directory.TLSURL, directory.CA, ldaptest.AdminDN, ldaptest.AdminPassword, ldaptest.People, ldaptest.Groups)})
	root(t, d).expect("ok", "PUT /data", "")

	const uuid = "????????-????-????-????-????????????"
	account, other := harness.MainAccount().ID, harness.OtherAccount().ID
	who := func(account, kind, name, id, arn string) facts {
		return facts{
			"aws:PrincipalAccount": account, "aws:PrincipalType": kind, "aws:username": name, "aws:userid": id,
			"aws:PrincipalArn": "arn:aws:iam::" + account + ":" + arn, "aws:PrincipalIsAWSService": "false",
		}
	}
	temporary := facts{"aws:TokenIssueTime": "2???-??-??T??:??:??Z", "aws:MultiFactorAuthPresent": "false"}
	worker, mainRoot := who(account, "User", "worker", "worker-id", "user/worker"), who(account, "Account", absent, account, "root")
	session, _ := as(t, d, "worker").assume("role/worker", "")
	role, _ := root(t, d).assume("role/worker", "")
	secure, dana := anonymous(t, d), anonymous(t, d)
	secure.url = d.TLSURL
	issued := secure.expect("ok", "POST /", "Action=AssumeRoleWithLDAPIdentity&LDAPUsername=dana&LDAPPassword=danas-password")
	dana.keys = aws.Credentials{
		AccessKeyID: issued.element("AccessKeyId"), SecretAccessKey: issued.element("SecretAccessKey"), SessionToken: issued.element("SessionToken"),
	}
	common := facts{
		"aws:ResourceAccount": account, "s3:ResourceAccount": account, "aws:RequestedRegion": "us-east-1", "aws:ViaAWSService": "false",
		"aws:CurrentTime": "2???-??-??T??:??:??Z", "aws:EpochTime": "??????????", "aws:SourceIp": "127.0.0.1", "aws:UserAgent": "Go-*",
		"aws:SecureTransport": "false", "s3:ObjectCreationOperation": "true", "s3:TlsVersion": absent, "aws:Referer": absent,
		"aws:TokenIssueTime": absent, "aws:MultiFactorAuthPresent": absent, "aws:MultiFactorAuthAge": absent, "aws:SourceVpce": absent,
		"s3:x-amz-copy-source": absent, "s3:if-none-match": absent, "s3:prefix": absent,
	}
	signing := func(place, version, age, payload string) facts {
		return facts{"s3:authType": place, "s3:signatureversion": version, "s3:signatureAge": age, "s3:x-amz-content-sha256": payload}
	}
	const version4 = "AWS4-HMAC-SHA256"
	for name, test := range map[string]struct {
		caller
		facts
	}{
		"root":           {root(t, d), mainRoot},
		"another root":   {otherRoot(t, d), who(other, "Account", absent, other, "root")},
		"user":           {as(t, d, "worker"), worker},
		"session":        {session, worker.with(temporary)},
		"assumed group":  {role, who(account, "AssumedRole", absent, uuid+":test", "group/worker").with(temporary)},
		"federated user": {dana, who(account, "FederatedUser", "dana", uuid, "federated-user/dana").with(temporary)},
	} {
		for way, request := range map[string]struct {
			send func(object string) answer
			facts
		}{
			"header":    {func(object string) answer { return test.send("PUT /data/"+object, "") }, signing("REST-HEADER", version4, "?*", emptyDigest)},
			"version 2": {test.signedV2, signing("REST-HEADER", "AWS", "0", absent)},
			"presigned": {test.presigned, signing("REST-QUERY-STRING", version4, "?*", "UNSIGNED-PAYLOAD")},
			"form":      {func(object string) answer { return test.post(object, time.Now()) }, signing("POST", version4, "?*", "UNSIGNED-PAYLOAD")},
		} {
			t.Run(name+"/"+way, func(t *testing.T) {
				common.with(test.facts, request.facts).check(t, root(t, d), refusal(t, request.send))
			})
		}
	}
	if a := root(t, d).post("control", time.Now().Add(time.Hour)); !a.denied() {
		t.Errorf("a form that is dated ahead got %d", a.status)
	}
	notSigned := signing(absent, absent, absent, absent)
	t.Run("anonymous", func(t *testing.T) {
		common.with(notSigned, who("anonymous", "Anonymous", absent, "anonymous", ""), facts{
			"aws:PrincipalArn": absent, "aws:PrincipalIsAWSService": absent, "aws:SecureTransport": "true", "s3:TlsVersion": "1.3",
		}).check(t, root(t, d), refusal(t, func(object string) answer { return secure.send("PUT /data/"+object, "") }))
	})
	t.Run("mount", func(t *testing.T) {
		local := facts{"aws:SourceIp": absent, "aws:UserAgent": absent, "aws:SecureTransport": "true"}
		common.with(notSigned, mainRoot, local).check(t, root(t, d), func(object string) bool {
			return errors.Is(os.WriteFile(filepath.Join(d.Mount, "data", object), []byte("text"), 0o600), fs.ErrPermission)
		})
	})
}

func TestConditionKeysOfAWritesHeaders(t *testing.T) {
	t.Parallel()
	owner := root(t, harness.Start(t, harness.Options{Extra: "[encryption]\nkey_file = 'master.key'"}))
	owner.expect("ok", "PUT /data", "", "X-Amz-Bucket-Object-Lock-Enabled: true")
	owner.expect("ok", "PUT /data/source", "text")
	want := facts{
		"s3:x-amz-acl": "private", "s3:x-amz-storage-class": "STANDARD_IA", "s3:x-amz-server-side-encryption": "AES256",
		"s3:x-amz-copy-source": "data/source", "s3:x-amz-metadata-directive": "REPLACE", "s3:x-amz-website-redirect-location": "/a", "s3:if-none-match": "*",
	}
	headers := []string{
		"Referer: page", "X-Amz-Tagging: team=blue", "X-Amz-Tagging-Directive: REPLACE", "X-Amz-Object-Lock-Legal-Hold: ON",
		"X-Amz-Object-Lock-Mode: GOVERNANCE", "X-Amz-Object-Lock-Retain-Until-Date: 2100-01-01T00:00:00Z",
	}
	for key, value := range want {
		headers = append(headers, strings.TrimPrefix(key, "s3:")+": "+value)
	}
	want.with(facts{
		"aws:Referer": "page", "s3:RequestObjectTag/team": "blue", "s3:RequestObjectTagKeys": "team", "s3:RequestObjectTag/other": absent,
		"s3:object-lock-mode": "GOVERNANCE", "s3:object-lock-retain-until-date": "2100-01-01T00:00:00Z", "s3:object-lock-legal-hold": "ON",
		"s3:object-lock-remaining-retention-days": "?*", "s3:x-amz-grant-read": absent, "aws:RequestTag/team": absent, "s3:ObjectCreationOperation": "true",
	}).check(t, owner, refusal(t, func(object string) answer { return owner.send("PUT /data/"+object, "", headers...) }))
}

func TestAPolicyCanDemandConditionalChanges(t *testing.T) {
	t.Parallel()
	owner := root(t, harness.Start(t, harness.Options{}))
	owner.expect("ok", "PUT /data", "")
	const creating, onlyNew = `"Bool":{"s3:ObjectCreationOperation":true}`, "If-None-Match: *"
	owner.expect("ok", "PUT /data?policy", policyOf(
		statement("Deny", "s3:PutObject", "data/*", creating+`,"Null":{"s3:if-none-match":true}`),
		statement("Deny", "s3:PutObject", "data/*", creating+`,"StringEquals":{"s3:x-amz-acl":"public-read"}`),
		statement("Deny", "s3:PutObject", "data/cold/*", `"StringNotEquals":{"s3:x-amz-storage-class":"GLACIER_IR"}`),
		statement("Deny", "s3:DeleteObject", "data/*", `"Null":{"s3:if-match":true}`),
	))
	owner.expect("AccessDenied", "PUT /data/k", "text")
	etag := owner.expect("ok", "PUT /data/k", "text", onlyNew).header.Get("ETag")
	owner.expect("AccessDenied", "PUT /data/k", "overwritten", `If-None-Match: "other"`)

	owner.expect("AccessDenied", "POST /data/big?uploads", "", "X-Amz-Acl: public-read")
	upload := "/data/big?uploadId=" + owner.expect("ok", "POST /data/big?uploads", "").element("UploadId")
	owner.expect("ok", "PUT "+upload+"&partNumber=2", "", "X-Amz-Copy-Source: data/k")
	part := owner.expect("ok", "PUT "+upload+"&partNumber=1", "part").header.Get("ETag")
	parts := strings.Replace(samples()["CompleteMultipartUpload"].body, etagMark, part, 1)
	owner.expect("AccessDenied", "POST "+upload, parts)
	owner.expect("ok", "POST "+upload, parts, onlyNew)

	const source, sourceMatches = "X-Amz-Rename-Source: big", "X-Amz-Rename-Source-If-Match: *"
	owner.expect("AccessDenied", "PUT /data/moved?renameObject", "", source, onlyNew)
	owner.expect("AccessDenied", "PUT /data/cold/big?renameObject", "", source, onlyNew, sourceMatches, "X-Amz-Storage-Class: GLACIER_IR")
	owner.expect("ok", "PUT /data/moved?renameObject", "", source, onlyNew, sourceMatches)

	bare, guarded := "<Object><Key>k</Key></Object>", "<Object><Key>k</Key><ETag>"+etag+"</ETag></Object>"
	owner.expect("AccessDenied", "DELETE /data/k", "")
	owner.expect("AccessDenied", "POST /data?delete", "<Delete>"+bare+guarded+"</Delete>")
	owner.expect("ok", "GET /data/k", "")
	owner.expect("ok", "POST /data?delete", "<Delete>"+guarded+"</Delete>")
	owner.expect("NoSuchKey", "GET /data/k", "")
}

func TestANewBucketIsJudgedByItsSettings(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: user("maker", `{"Statement":[
		{"Effect":"Allow","Action":["s3:*","kms:*"],"Resource":"*"},
		{"Effect":"Deny","Action":"s3:PutBucketVersioning","Resource":"arn:aws:s3:::flat"},
		{"Effect":"Deny","Action":"s3:CreateBucket","Resource":"*","Condition":{"StringEquals":{"aws:RequestTag/a":"b","aws:TagKeys":"a"}}}]}`)})
	maker := as(t, d, "maker")
	for value, outcome := range map[string]string{"true": "AccessDenied", "yes": "InvalidArgument", "false": "ok"} {
		maker.expect(outcome, "PUT /flat", "", "X-Amz-Bucket-Object-Lock-Enabled: "+value)
	}
	tagged := samples()["CreateBucket tagged"].body
	maker.expect("AccessDenied", "PUT /tagged", tagged)
	maker.expect("ok", "PUT /tagged", strings.Replace(tagged, ">b<", ">c<", 1))
}
