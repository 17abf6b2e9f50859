// Package clients_test runs `basalt mount` against a single appliance.
package clients_test

import (
	"os"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// start returns an appliance that serves clients, and its bucket "files", which holds the object "key".
func start(t *testing.T, options harness.Options) (*harness.Daemon, harness.Bucket) {
	t.Helper()
	t.Parallel()
	options.Grid, options.Drives = harness.ClientPort(t)+"mount_lease = '2s'\nmount_grace = '10m'\n", 3
	d := harness.Start(t, options)
	bucket := harness.NewBucket(t, d.Client(), "files")
	harness.Must(t, bucket.Put("key", []byte("text")))
	return d, bucket
}

func expectFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Fatalf("%s holds %q, not %q; error %v", path, got, want, err)
	}
}

func expectObject(t *testing.T, bucket harness.Bucket, key, want string) {
	t.Helper()
	if got, err := bucket.Get(key); err != nil || string(got) != want {
		t.Fatalf("the object %s holds %q, not %q; error %v", key, got, want, err)
	}
}

func expectNoMount(t *testing.T, path string) {
	t.Helper()
	if harness.Mounted(t, path) {
		t.Fatalf("%s is still mounted", path)
	}
}
