package durability

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/test/harness"
)

// damageIndex overwrites the start of each of the index's tables.
func damageIndex(t *testing.T, d *harness.Daemon) {
	t.Helper()
	tables := strings.Fields(harness.Run(t, "find", filepath.Join(d.StateDir, "index"), "-name", "*.sst"))
	if len(tables) == 0 {
		t.Fatal("the index has no table")
	}
	for _, path := range tables {
		table, err := os.OpenFile(path, os.O_WRONLY, 0)
		harness.Must(t, err)
		_, err = table.WriteAt(harness.Noise(1, 64), 16)
		harness.Must(t, err)
		harness.Must(t, table.Close())
	}
}

func TestADamagedIndexIsRebuiltWhetherTheDaemonRunsOrNot(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{Mount: true})
	d.Stop()
	damageIndex(t, d)
	d.Start()
	load.Verify()

	d.Restart()
	starts := strings.Count(d.Log(), "msg=serving")
	damageIndex(t, d)
	d.Try("scrub")
	harness.Eventually(t, "the daemon to start again by itself", func() bool { return strings.Count(d.Log(), "msg=serving") > starts })
	load.Verify()
	load.Run(20)
	harness.Run(t, "ls", d.Mount+"/load")
}

// flipIndexBits flips one bit in each table of the index that holds objects, at a fraction of its length.
func flipIndexBits(t *testing.T, d *harness.Daemon, fraction float64) {
	t.Helper()
	for path := range strings.FieldsSeq(harness.Run(t, "find", d.StateDir, "-name", "*.sst", "-size", "+50k")) {
		data, err := os.ReadFile(path)
		harness.Must(t, err)
		at := int(fraction * float64(len(data)))
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		harness.Must(t, err)
		_, err = file.WriteAt([]byte{data[at] ^ 4}, int64(at))
		harness.Must(t, errors.Join(err, file.Close()))
	}
}

func TestNoRequestIsAnsweredFromADamagedIndex(t *testing.T) {
	t.Parallel()
	const objects = 300
	d := harness.Start(t, harness.Options{})
	bucket := harness.NewBucket(t, d.Client(func(o *s3.Options) { o.RetryMaxAttempts = 1 }), "bucket")
	key := func(i int) string { return fmt.Sprintf("key%03d", i) }
	for _, version := range []string{"old", "new"} {
		for i := range objects {
			harness.Must(t, bucket.Put(key(i), []byte(version+string(harness.Noise(uint64(i), 500)))))
		}
		d.Restart()
	}
	get := func() error {
		for i := range objects {
			body, err := bucket.Get(key(i))
			if err != nil {
				return err
			} else if string(body) != "new"+string(harness.Noise(uint64(i), 500)) {
				t.Fatalf("%s reads as %.12q", key(i), body)
			}
		}
		return nil
	}
	list := func() error {
		keys, err := bucket.Keys()
		if err == nil && len(keys) != objects {
			t.Fatalf("a listing has %d keys", len(keys))
		}
		return err
	}
	create := func() error {
		for i := range objects {
			_, err := bucket.Client.PutObject(t.Context(), &s3.PutObjectInput{Bucket: &bucket.Name, Key: new(key(i)), IfNoneMatch: new("*")})
			if err == nil {
				t.Fatalf("%s was overwritten", key(i))
			} else if harness.ErrorCode(err) != "PreconditionFailed" {
				return err
			}
		}
		return nil
	}
	for i, requests := range []func() error{get, list, create} {
		d.Restart()
		starts := strings.Count(d.Log(), "msg=serving")
		flipIndexBits(t, d, 0.3+0.2*float64(i))
		harness.Eventually(t, "the damage to be met, and the index rebuilt", func() bool {
			_ = requests() // they may fail, but not be wrong
			return strings.Count(d.Log(), "msg=serving") > starts
		})
		harness.Eventually(t, "every object to be served", func() bool { return errors.Join(get(), list()) == nil })
	}
}

func TestCheckRepairsTheCountsOfAMisledWrite(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	harness.Must(t, bucket.Put("key", harness.Noise(1, 100_000)))
	d.Stop()
	pool, err := engine.Open(t.Context(), engine.Config{Paths: d.Drives, StateDir: d.StateDir})
	harness.Must(t, err)
	harness.Must(t, errors.Join(pool.Store.Update(func(tx *store.Tx) error {
		entry := tx.Scan(table.Entries.Key(), nil)
		entry.Next()
		tx.Delete(entry.Key())
		return nil
	}), pool.Close()))

	d.Try("check").Expect(t, 1, "counts 1 entries", "basalt check --repair")
	d.Try("check", "--repair").Expect(t, 0, "Repaired: chunk", "The pool is consistent.")
	d.Start()
	d.Try("check", "--repair").Expect(t, 1, "stop it first")
	_, err = bucket.Client.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: &bucket.Name})
	harness.Must(t, err)
}
