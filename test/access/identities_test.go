package access_test

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestAReloadChangesIdentitiesAtOnceAndDropsNoRequest(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	owner, worker := root(t, d), as(t, d, "worker")
	owner.expect("ok", "PUT /data", "")
	var done atomic.Bool
	var writer sync.WaitGroup
	defer writer.Wait()
	defer done.Store(true)
	writer.Go(func() {
		for !done.Load() {
			if a := owner.send("PUT /data/k", "text"); a.outcome() != "ok" {
				t.Errorf("during a reload: %s", a.body)
			}
		}
	})
	for _, step := range [][2]string{
		{user("worker", "read-only"), "AccessDenied"}, {user("worker", "full-access"), "ok"}, {"", "InvalidAccessKeyId"},
	} {
		d.Options.Extra = step[0]
		d.Reload()
		worker.expect(step[1], "PUT /data/mine", "text")
	}

	d.Options.Extra = user("worker", "full-access") + user("typo", allowing("Action", "GetObjects"))
	d.WriteConfig()
	if result := d.Try("reload"); result.Exit != 2 || !strings.Contains(result.Stderr, `tenant.group.policy: statement 1: the action "s3:GetObjects"`) {
		t.Errorf("a wrong policy gives %+v", result)
	}
	worker.expect("InvalidAccessKeyId", "PUT /data/mine", "text")

	for lifetime, outcome := range map[string]string{"90d": "ok", "0": "InvalidAccessKeyId"} {
		printed := d.Run("key", "new", "--expires-in", lifetime)
		d.Options.Extra = "[[tenant.key]]\n" + printed
		d.Reload()
		quoted := strings.Split(printed, `"`)
		withKeys(t, d, quoted[1], quoted[3]).expect(outcome, "GET /data", "")
	}
}

const thirdTenant = "[[tenant]]\nname = 'third'\nid = %q\naccess_key = 'third'\nsecret_key = 'third-secret'\n"

func TestARemovedTenantsDataIsLockedAwayAndKept(t *testing.T) {
	t.Parallel()
	original := fmt.Sprintf(thirdTenant, strings.Repeat("3", 20))
	d := harness.Start(t, harness.Options{Extra: original})
	third, stranger := as(t, d, "third"), anonymous(t, d)
	third.expect("ok", "PUT /theirs", "")
	third.expect("ok", "PUT /theirs/k", "kept")
	third.expect("ok", "PUT /theirs?policy", everybody("Allow", "s3:*"))
	stranger.expect("ok", "GET /theirs/k", "")

	d.Options.Extra = fmt.Sprintf(thirdTenant, strings.Repeat("4", 20)) // the same name and keys
	d.Reload()
	stranger.expect("AccessDenied", "GET /theirs/k", "")
	third.expect("AccessDenied", "DELETE /theirs/k", "")
	third.expect("BucketAlreadyExists", "PUT /theirs", "")

	d.Restart()
	d.Options.Extra = original
	d.Reload()
	if got := as(t, d, "third").expect("ok", "GET /theirs/k", "").body; got != "kept" {
		t.Errorf("the object holds %q", got)
	}
}

func TestOnlyATrustedProxySpeaksForItsClient(t *testing.T) {
	t.Parallel()
	const inside = `{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:ListBucket","Resource":"*",
		"Condition":{"IpAddress":{"aws:SourceIp":"10.0.0.0/8"}}}}`
	d := harness.Start(t, harness.Options{})
	root(t, d).expect("ok", "PUT /data", "")
	root(t, d).expect("ok", "PUT /data?policy", inside)
	anonymous(t, d).expect("AccessDenied", "GET /data", "", "X-Forwarded-For: 10.0.0.1")
	d.Options.S3 = `trusted_proxies = ["127.0.0.1"]`
	d.WriteConfig()
	d.Restart()
	anonymous(t, d).expect("ok", "GET /data", "", "X-Forwarded-For: 10.0.0.1")
	anonymous(t, d).expect("AccessDenied", "GET /data", "", "X-Forwarded-For: 10.0.0.1, 192.0.2.1")
}

func TestPoliciesAndACLsOnTheWire(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	owner, other, stranger := root(t, d), otherRoot(t, d), anonymous(t, d)
	isPublic := func(want string) {
		t.Helper()
		if got := owner.expect("ok", "GET /data?policyStatus", "").element("IsPublic"); got != want {
			t.Errorf("IsPublic is %s", got)
		}
	}
	owner.expect("ok", "PUT /data", "")
	owner.expect("ok", "PUT /data/k", "text")
	owner.expect("NoSuchBucketPolicy", "GET /data?policy", "")
	owner.expect("XBucketPolicyParseException", "PUT /data?policy", "{")
	owner.expect("MalformedPolicy", "PUT /data?policy", "{}")
	owner.expect("XMaxBucketPolicyLengthExceeded", "PUT /data?policy", fmt.Sprintf("%20481s", everybody("Deny", "s3:*")))
	owner.expect("ok", "PUT /data?policy", fmt.Sprintf("%20480s", everybody("Deny", "s3:*")))
	owner.expect("AccessDenied", "GET /data/k", "")
	owner.expect("ok", "PUT /data?policy", everybody("Deny", "s3:PutObjectTagging"))
	owner.expect("AccessDenied", "PUT /data/k", "text", "X-Amz-Tagging: a=b")
	owner.expect("ok", "PUT /data?policy", `{"Statement":{"Effect":"Deny","Principal":"*","Action":"s3:PutObject","Resource":"*",
		"Condition":{"StringNotEquals":{"s3:x-amz-server-side-encryption":"AES256"}}}}`)
	owner.expect("AccessDenied", "PUT /data/k", "text", "X-Amz-Server-Side-Encryption: aws:kms")
	owner.expect("ok", "PUT /data?policy", everybody("Allow", "s3:*"))
	other.expect("MethodNotAllowed", "DELETE /data?policy", "")
	isPublic("true")
	owner.expect("ok", "DELETE /data?policy", "")
	isPublic("false")

	stranger.expect("AccessDenied", "PUT /data/k?acl", "", "X-Amz-Grant-Read: emailAddress=nobody@example.com")
	owner.expect("UnresolvableGrantByEmailAddress", "PUT /data/k?acl", "", "X-Amz-Grant-Read: emailAddress=nobody@example.com")
	owner.expect("InvalidArgument", "PUT /data/k?acl", "", "X-Amz-Grant-Read: other")
	owner.expect("InvalidArgument", "PUT /data/k?acl", "", "X-Amz-Acl: open")
	owner.expect("MalformedACLError", "PUT /data/k?acl", "")
	owner.expect("MalformedACLError", "PUT /data/k?acl", "", "X-Amz-Grant-Read: "+strings.Repeat("id=1,", 100)+"id=1")
	owner.expect("ok", "PUT /data/k?acl", "", `X-Amz-Grant-Read: emailAddress="other@example.com"`)
	other.expect("ok", "GET /data/k", "")
	acl := owner.expect("ok", "GET /data/k?acl", "").body
	owner.expect("ok", "PUT /data/k", "an overwrite resets the ACL")
	other.expect("AccessDenied", "GET /data/k", "")
	owner.expect("ok", "PUT /data/k?acl", acl)
	other.expect("ok", "GET /data/k", "")

	const enforced = "<OwnershipControls><Rule><ObjectOwnership>BucketOwnerEnforced</ObjectOwnership></Rule></OwnershipControls>"
	owner.expect("ok", "PUT /data?acl", "", "X-Amz-Acl: public-read")
	stranger.expect("ok", "GET /data", "")
	owner.expect("InvalidBucketAclWithObjectOwnership", "PUT /data?ownershipControls", enforced)
	owner.expect("ok", "PUT /data?publicAccessBlock", "<PublicAccessBlockConfiguration><IgnorePublicAcls>true</IgnorePublicAcls>"+
		"<BlockPublicPolicy>true</BlockPublicPolicy></PublicAccessBlockConfiguration>")
	stranger.expect("AccessDenied", "GET /data", "")
	owner.expect("AccessDenied", "PUT /data?policy", everybody("Allow", "s3:*"))
	owner.expect("ok", "PUT /data?acl", "", "X-Amz-Acl: private")
	owner.expect("ok", "PUT /data?ownershipControls", enforced)
	other.expect("AccessDenied", "GET /data/k", "")
	owner.expect("AccessControlListNotSupported", "PUT /data/k", "", "X-Amz-Acl: public-read")
}

func TestTheCommandsNameAMistake(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	harness.Must(t, os.WriteFile(d.Dir+"/notes", []byte("words\n"), 0o600))
	for command, want := range map[string]string{
		"policy explain s3:Fly b/k":                           `2 "s3:Fly" is not a permission`,
		"policy explain GetObject b":                          "2 needs a bucket and",
		"policy explain GetObject absent/k":                   "1 does not exist",
		"policy explain --tenant x CreateBucket":              `2 no tenant named "x"`,
		"policy explain --tenant main --user x CreateBucket":  `2 no user "x"`,
		"policy explain --condition aws:Color=a CreateBucket": "2 not a condition key",
		"audit sum":               "2 sets no audit.dir",
		"audit sum --by weekday":  "2 --by takes",
		"audit explain notes":     "1 no line of an audit log",
		"audit explain absent":    "1 no such file",
		"key new --expires-in 90": "2 not a duration",
	} {
		if result := d.Try(strings.Fields(command)...); fmt.Sprint(result.Exit) != want[:1] || !strings.Contains(result.Stderr, want[2:]) {
			t.Errorf("%s: %+v", command, result)
		}
	}
}

func TestLifecycleLeavesARemovedTenantsBucketsAlone(t *testing.T) {
	t.Parallel()
	const expiring = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>"
	tenant := fmt.Sprintf(thirdTenant, strings.Repeat("3", 20))
	d := harness.Start(t, harness.Options{Extra: tenant})
	for bucket, c := range map[string]caller{"a-removed": as(t, d, "third"), "z-present": root(t, d)} { // scanned in this order
		c.expect("ok", "PUT /"+bucket, "")
		c.expect("ok", "PUT /"+bucket+"?lifecycle", expiring)
	}
	as(t, d, "third").expect("ok", "PUT /a-removed/k", "kept")
	root(t, d).expect("ok", "PUT /z-present/k", "expires")

	d.Stop()
	d.Options.Extra = "[ilm]\nday = '100ms'"
	d.WriteConfig()
	d.Start()
	owner := root(t, d)
	harness.Eventually(t, "the younger object to expire", func() bool { return owner.send("GET /z-present/k", "").outcome() == "NoSuchKey" })
	d.Stop()
	d.Options.Extra = tenant
	d.WriteConfig()
	d.Start()
	as(t, d, "third").expect("ok", "GET /a-removed/k", "")
}
