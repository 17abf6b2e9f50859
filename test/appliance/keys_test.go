package appliance

import (
	"os"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/test/harness"
)

const alwaysEncrypt = "[encryption]\nkey_file = 'master.key'\nalways = true"

func mustHold(t *testing.T, bucket harness.Bucket, keys ...string) {
	t.Helper()
	for _, key := range keys {
		if got, err := bucket.Get(key); string(got) != key {
			t.Errorf("%s holds %q, %v", key, got, err)
		}
	}
}

func TestTheMasterKeyIsCreatedRotatedAndRequired(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Extra: "[encryption]\nkey_file = 'master.key'"})
	d.Try("init").Expect(t, 0, "Back it up")
	d.Try("key", "create").Expect(t, 1, "exists")
	file := d.Dir + "/master.key"
	first, err := os.ReadFile(file)
	harness.Must(t, err)
	d.Start()
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	_, err = bucket.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &bucket.Name, Key: new("key"), Body: strings.NewReader("secret"), ServerSideEncryption: types.ServerSideEncryptionAes256,
	})
	harness.Must(t, err)
	d.Try("key", "rotate").Expect(t, 0, "Back up")
	d.Kill()

	harness.Must(t, os.Rename(file, file+".new"))
	d.Try("serve").Expect(t, 1, "master.key", "backup")
	harness.Must(t, os.WriteFile(file, first, 0o600))
	d.Try("serve").Expect(t, 1, "master.key")
	harness.Must(t, os.Rename(file+".new", file))
	d.Start()
	if got, err := bucket.Get("key"); string(got) != "secret" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestAPoolGoesOnAfterItsMasterKeyIsLostAndTakesItBack(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: alwaysEncrypt})
	bucket, file := harness.NewBucket(t, d.Client(), "bucket"), d.Dir+"/master.key"
	harness.Must(t, bucket.Put("old", []byte("old")))
	harness.Must(t, bucket.Put("doomed", harness.Noise(1, 100_000)))
	d.Try("key", "replace").Expect(t, 1, "stop it first")
	d.Stop()
	d.Try("key", "replace").Expect(t, 0, "Nothing was changed")
	lost, err := os.ReadFile(file)
	harness.Must(t, err)
	harness.Must(t, os.Remove(file))
	d.Try("serve").Expect(t, 1, "basalt key replace")
	d.Try("key", "replace").Expect(t, 0, "Back up", "can't be read")

	d.Start()
	harness.Must(t, bucket.Put("new", []byte("new")))
	d.Run("key", "rotate")
	mustHold(t, bucket, "new")
	if _, err := bucket.Get("old"); err == nil || !strings.Contains(err.Error(), "master key") {
		t.Errorf("an object under the lost key gave %v", err)
	}
	harness.Must(t, bucket.Delete("doomed"))
	d.Stop()

	current, err := os.ReadFile(file)
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(file, lost, 0o600))
	d.Try("serve").Expect(t, 1, "fingerprint", "basalt key replace")
	// One start with both keys puts everything under the current one.
	for _, keys := range []string{string(current) + string(lost), string(current)} {
		harness.Must(t, os.WriteFile(file, []byte(keys), 0o600))
		d.Start()
		mustHold(t, bucket, "old", "new")
		d.Stop()
	}
}

func TestAnUnfinishedRotationDoesNotStopASalvage(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: alwaysEncrypt})
	bucket, file := harness.NewBucket(t, d.Client(), "bucket"), d.Dir+"/master.key"
	harness.Must(t, bucket.Put("key", []byte("key")))
	d.Stop()
	before, err := keyring.Rotate(file)
	harness.Must(t, err)
	d.Start("--salvage")
	mustHold(t, bucket, "key")
	d.Try("key", "rotate").Expect(t, 1, "salvaged")
	if after, err := keyring.Load(file); len(after) != len(before) {
		t.Errorf("a refused rotation left %d keys in the file, %v", len(after), err)
	}
}
