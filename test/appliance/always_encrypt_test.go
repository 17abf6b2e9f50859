package appliance

import (
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/test/harness"
)

func TestEncryptingEverythingBeginsAndEndsWithARestart(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	expect := func(encrypted bool) {
		t.Helper()
		put, err := bucket.Client.PutObject(t.Context(), &s3.PutObjectInput{Bucket: &bucket.Name, Key: new("key"), Body: strings.NewReader("text")})
		harness.Must(t, err)
		if (put.ServerSideEncryption != "") != encrypted {
			t.Errorf("the object's encryption is %q", put.ServerSideEncryption)
		}
	}
	d.Options.Extra = alwaysEncrypt
	d.WriteConfig()
	d.Run("key", "create")
	d.Reload()
	expect(false)
	d.Restart()
	expect(true)
	d.Options.Extra = "[encryption]\nkey_file = 'master.key'"
	d.Reload()
	expect(true)
}
