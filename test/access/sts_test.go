package access_test

import (
	"os"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/basaltstore/basalt/test/harness"
)

func (c caller) sts() *sts.Client {
	return sts.New(sts.Options{
		BaseEndpoint: &c.url, Region: "us-east-1", HTTPClient: c.client, Retryer: aws.NopRetryer{},
		Credentials: credentials.StaticCredentialsProvider{Value: c.keys},
	})
}

// assume returns the caller with temporary credentials, and the code of the error if it got none.
func (c caller) assume(group, policy string) (caller, string) {
	input := &sts.AssumeRoleInput{RoleArn: aws.String("arn:aws:iam::" + harness.MainAccount().ID + ":" + group), RoleSessionName: aws.String("test")}
	if policy != "" {
		input.Policy = &policy
	}
	out, err := c.sts().AssumeRole(c.t.Context(), input)
	if err == nil {
		issued := out.Credentials
		c.keys = aws.Credentials{AccessKeyID: *issued.AccessKeyId, SecretAccessKey: *issued.SecretAccessKey, SessionToken: *issued.SessionToken}
	}
	return c, harness.ErrorCode(err)
}

func TestTemporaryCredentialsHaveWhatBothTheirOwnerAndTheirPolicyAllow(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: user("worker", allowing("Action", "GetObject", "PutObject")) + user("admin", "full-access")})
	root(t, d).expect("ok", "PUT /data", "")
	root(t, d).expect("ok", "PUT /data/k", "text")
	worker := as(t, d, "worker")
	session, code := worker.assume("role/worker", `{"Statement":[
		{"Effect":"Allow","Action":["s3:GetObject","s3:DeleteObject"],"Resource":"*"},
		{"Effect":"Allow","Action":"kms:*","Resource":"arn:aws:kms:us-east-1:1:key/*","Condition":{"StringLike":{"kms:ViaService":"s3.*"}}}]}`)
	if code != "" {
		t.Fatal(code)
	}
	session.expect("ok", "GET /data/k", "")
	session.expect("AccessDenied", "PUT /data/k", "")
	session.expect("AccessDenied", "DELETE /data/k", "")
	if who, err := session.sts().GetCallerIdentity(t.Context(), nil); err != nil || *who.Arn != "arn:aws:iam::"+harness.MainAccount().ID+":user/worker" {
		t.Errorf("the caller is %+v; error %v", who, err)
	}

	anonymous(t, d).expect("AccessDenied", "POST /", "Action=AssumeRole")
	anonymous(t, d).expect("InvalidAction", "POST /", "Action=CreateUser")
	anonymous(t, d).expect("AccessDenied", "POST /", "Action=AssumeRoleWithLDAPIdentity&LDAPUsername=a&LDAPPassword=b")
	for i, test := range []struct {
		caller              caller
		group, policy, want string
	}{
		{worker, "role/admin", "", "AccessDenied"},
		{otherRoot(t, d), "role/worker", "", "AccessDenied"},
		{session, "role/worker", "", "AccessDenied"},
		{worker, "role/worker", allowing("Action", "Fly"), "MalformedPolicyDocument"},
		{withKeys(t, d, "worker", "wrong"), "role/worker", "", "SignatureDoesNotMatch"},
	} {
		if _, code := test.caller.assume(test.group, test.policy); code != test.want {
			t.Errorf("case %d: got %q, want %s", i, code, test.want)
		}
	}

	d.Stop()
	harness.Must(t, os.RemoveAll(d.StateDir))
	d.Start()
	session.client = d.HTTPClient()
	session.expect("ok", "GET /data/k", "")
	d.Options.Extra = ""
	d.Reload()
	session.expect("AccessDenied", "GET /data/k", "")
}
