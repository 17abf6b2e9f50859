package access_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/test/harness"
)

const audited = "[audit]\ndir = \"audit\"\n"

func TestTheAuditLogHasS3TheMountAndTheAdminWithTheirRefusals(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true, Admin: true, Extra: audited})
	owner, admin := root(t, d), anonymous(t, d)
	owner.expect("ok", "PUT /data", "")
	owner.expect("ok", "PUT /data?policy", everybody("Deny", "s3:PutOverwriteObject"))
	owner.expect("ok", "PUT /data/a%22%5D%0Ab", "12345")
	owner.expect("ok", "PUT /data/copy", "", "X-Amz-Copy-Source: /data/a%22%5D%0Ab")
	otherRoot(t, d).expect("AccessDenied", "GET /data/copy", "")
	withKeys(t, d, harness.MainAccount().AccessKey, "wrong").expect("SignatureDoesNotMatch", "DELETE /data/copy", "")
	owner.expect("ok", "POST /data?delete", "<Delete><Object><Key>copy</Key></Object></Delete>")
	harness.Must(t, os.WriteFile(d.Mount+"/data/file", []byte("123"), 0o644))
	if os.Truncate(d.Mount+"/data/file", 0) == nil {
		t.Error("a write-once file was truncated")
	}
	harness.Must(t, os.Remove(d.Mount+"/data/file"))
	d.Reload()
	admin.url = d.AdminURL
	admin.expect("401", "POST /api/v1/reload", "")
	d.Stop()

	var events []map[string]string
	for line := range strings.Lines(d.Run("audit", "explain", "--json")) {
		events = append(events, nil)
		harness.Must(t, json.Unmarshal([]byte(line), &events[len(events)-1]))
	}
	const mainRoot = "urn:sgws:identity::11111111111111111111:root"
	for _, want := range []map[string]string{
		{"ATYP": "SYSU", "RSLT": "VRGN"},
		{"ATYP": "SPUT", "S3SR": "policy", "SRCF": everybody("Deny", "s3:PutOverwriteObject")},
		{"ATYP": "SPUT", "RSLT": "SUCS", "S3BK": "data", "S3KY": "a\"]\nb", "CSIZ": "5", "SUSR": mainRoot, "SAIP": "127.0.0.1"},
		{"ATYP": "SPUT", "S3KY": "copy", "FROM": "data/a\"]\nb"},
		{"ATYP": "SGET", "RSLT": "DENY", "SACC": "other", "SBAC": "main"},
		{"ATYP": "SDEL", "RSLT": "DENY", "ERRC": "SignatureDoesNotMatch", "SUSR": ""},
		{"ATYP": "SDEL", "RSLT": "SUCS", "S3KY": "copy"},
		{"ATYP": "SPUT", "RSLT": "SUCS", "S3KY": "file", "CSIZ": "3", "MNTP": d.Mount, "SUSR": mainRoot},
		{"RSLT": "DENY", "S3KY": "file", "MNTP": d.Mount},
		{"ATYP": "SDEL", "RSLT": "SUCS", "S3KY": "file", "MNTP": d.Mount},
		{"ATYP": "MGAU", "RSLT": "SUCS", "MPAT": "/api/v1/reload"},
		{"ATYP": "MGAU", "RSLT": "DENY", "MSIP": "127.0.0.1"},
		{"ATYP": "SYSD"},
	} {
		if !slices.ContainsFunc(events, func(event map[string]string) bool { return has(event, want) }) {
			t.Errorf("no event has %q", want)
		}
	}
	if words := d.Run("audit", "explain"); t.Failed() || strings.Count(words, "\n") != len(events) {
		t.Errorf("%d events are explained as\n%s", len(events), words)
	}
}

func has(event, values map[string]string) bool {
	for code, value := range values {
		if event[code] != value {
			return false
		}
	}
	return true
}

func TestNoSecretReachesALogAnErrorOrAMetric(t *testing.T) {
	t.Parallel()
	const customerKey = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="
	directory := ldaptest.Start(t)
	directory.AddUser("dana", "danas-password")
	d := harness.Start(t, harness.Options{TLS: true, Admin: true, Extra: user("worker", "full-access") + fmt.Sprintf(
		"[tenant.ldap]\nurl = %q\nca = %q\nbind_dn = %q\nbind_password = %q\nuser_base = %q\ngroup_base = %q\n[log]\nlevel = \"debug\"\n",
		directory.TLSURL, directory.CA, ldaptest.AdminDN, ldaptest.AdminPassword, ldaptest.People, ldaptest.Groups) + audited})
	worker, stranger, admin := as(t, d, "worker"), anonymous(t, d), anonymous(t, d)
	worker.url, stranger.url, admin.url = d.TLSURL, d.TLSURL, d.AdminURL
	var seen strings.Builder
	note := func(a answer) { fmt.Fprintln(&seen, a.header, a.body) }

	worker.expect("ok", "PUT /data", "")
	customer := []string{"X-Amz-Server-Side-Encryption-Customer-Algorithm: AES256", "X-Amz-Server-Side-Encryption-Customer-Key: " + customerKey}
	note(worker.expect("ok", "PUT /data/k", "text", append(customer, "X-Amz-Server-Side-Encryption-Customer-Key-Md5: hRasmdxgYDKV3nvbahU1MA==")...))
	note(worker.expect("InvalidArgument", "GET /data/k", "", append(customer, "X-Amz-Server-Side-Encryption-Customer-Key-Md5: AAAAAAAAAAAAAAAAAAAAAA==")...))

	const signIn = "Action=AssumeRoleWithLDAPIdentity&LDAPUsername=dana&LDAPPassword="
	note(stranger.expect("AccessDenied", "POST /?"+signIn+"mistyped-password", ""))
	issued := stranger.expect("ok", "POST /", signIn+"danas-password")
	session := stranger
	session.keys = aws.Credentials{
		AccessKeyID: issued.element("AccessKeyId"), SecretAccessKey: issued.element("SecretAccessKey"), SessionToken: issued.element("SessionToken"),
	}
	note(session.expect("AccessDenied", "GET /data/k", ""))
	mistyped := session
	mistyped.keys.SecretAccessKey = "mistyped-secret"
	note(mistyped.expect("SignatureDoesNotMatch", "GET /data/k", "", customer...))
	note(mistyped.expect("SignatureDoesNotMatch", "GET /data/k?X-Amz-Security-Token="+session.keys.SessionToken, ""))
	mistyped.keys.AccessKeyID = "worker"
	note(mistyped.expect("InvalidToken", "GET /data/k", ""))
	note(stranger.expect("SignatureDoesNotMatch", "GET /data/k", "", append(customer, "Authorization: AWS "+session.keys.AccessKeyID+":AAAA",
		"Date: "+time.Now().UTC().Format(http.TimeFormat), "X-Amz-Security-Token: "+session.keys.SessionToken)...))
	directory.Stop()
	note(stranger.expect("ServiceUnavailable", "POST /", signIn+"danas-password"))

	note(admin.expect("401", "GET /metrics", "", "Authorization: Bearer mistyped-token"))
	for _, path := range []string{"/metrics", "/api/v1/status", "/api/v1/tenants", "/api/v1/events"} {
		note(admin.expect("ok", "GET "+path, "", "Authorization: Bearer "+harness.AdminToken))
	}
	good := d.Options.Extra
	for _, mistake := range []string{"[[tenant.key]]\nsecret_key = unquoted-secret", "[[tenant.key]]\nsecret = \"misplaced-secret\""} {
		d.Options.Extra = mistake
		d.WriteConfig()
		fmt.Fprintln(&seen, d.Try("reload"), d.Try("config", "check"))
	}
	d.Options.Extra = good
	d.Reload()
	d.Stop()
	log, err := os.ReadFile(d.Dir + "/audit/audit.log")
	harness.Must(t, err)
	all := seen.String() + d.Log() + string(log)

	for _, proof := range []string{"basalt_audit_lines_total", "AssumeRoleWithLDAPIdentity", "a directory gives no answer", "kept the old configuration"} {
		if !strings.Contains(all, proof) {
			t.Errorf("what was searched lacks %q", proof)
		}
	}
	for _, secret := range []string{
		"-secret", "-password", "mistyped-token", harness.AdminToken, customerKey, session.keys.SecretAccessKey, session.keys.SessionToken,
	} {
		if i := strings.Index(all, secret); i >= 0 {
			t.Errorf("%q has leaked: %s", secret, all[max(0, i-200):i+len(secret)])
		}
	}
}
