package appliance

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

func awaitAdvice(t *testing.T, d *harness.Daemon, part string) {
	t.Helper()
	harness.Eventually(t, "the advice "+part, func() bool { return strings.Contains(d.Status().Next, part) })
}

func wantMetric(t *testing.T, d *harness.Daemon, want float64, name string, labels ...string) {
	t.Helper()
	if got, found := d.Metric(name, labels...); got != want || !found {
		t.Errorf("%s%v is %v, found %v; want %v", name, labels, got, found, want)
	}
}

// putTinyObjects tries 256 objects of 1 KiB, counts those that are stored, and returns a failure if there was one.
func putTinyObjects(bucket harness.Bucket, count *atomic.Int64) error {
	first, failures := count.Load(), make([]error, 16)
	var writers sync.WaitGroup
	for w := range failures {
		writers.Go(func() {
			for i := range 16 {
				if err := bucket.Put(fmt.Sprint(first, "-", w, "-", i), harness.Noise(uint64(first)<<8|uint64(16*w+i), 1024)); err != nil {
					failures[w] = err
				} else {
					count.Add(1)
				}
			}
		})
	}
	writers.Wait()
	return cmp.Or(failures...)
}

func TestAPoolOfTinyObjectsWarnsBeforeItRefusesThem(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{DriveMiB: 64, Drives: 3, Admin: true})
	if empty := d.Status(); empty.FullRatio > 0.02 || empty.Attention {
		t.Fatalf("an empty pool is %v full: %s", empty.FullRatio, empty.Next)
	}
	bucket := harness.NewBucket(t, d.Client(), "tiny")
	var count atomic.Int64
	warnedAt := int64(0)
	// The journal takes more room for a moment when it seals its ring, so the first refusals may pass.
	for stored := true; stored; {
		before, refusal := count.Load(), putTinyObjects(bucket, &count)
		if refusal != nil && !strings.Contains(refusal.Error(), "StatusCode: 507") {
			t.Fatal(refusal)
		}
		s := d.Status()
		if warnedAt == 0 && s.Attention {
			warnedAt = count.Load()
		}
		if refusal != nil && !s.Attention {
			t.Fatalf("a write was refused at %v full, with no warning", s.FullRatio)
		}
		stored = count.Load() > before
	}
	if total := count.Load(); warnedAt < total*75/100 || warnedAt > total*95/100 {
		t.Errorf("the warning came after %d objects, and the pool took %d", warnedAt, total)
	}
	for range 2 {
		var s api.Status
		harness.Eventually(t, "the pool to be reported as full", func() bool {
			refusal := putTinyObjects(bucket, &count)
			full, _ := d.Metric("basalt_pool_full")
			s = d.Status()
			return refusal != nil && full == 1 && s.Full
		})
		if s.Health != api.HealthDegraded || s.FullRatio < 0.95 || s.FreeBytes > s.UsedBytes/10 {
			t.Fatalf("a pool that refuses writes reports %+v", s)
		}
		harness.Contains(t, s.Next, "full. Delete objects")
		if ready, _ := d.Admin(api.RouteReady, "", ""); ready != 200 {
			t.Errorf("a full pool, which must take deletes, answers %d to a load balancer", ready)
		}
		d.Restart()
	}
}

func TestAQuotaThatIsNearlyUsedIsNamed(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Admin: true, Extra: "quota = '2MB'\nbucket_quotas = {small = '1MB', absent = '1kB'}"})
	small, other := harness.NewBucket(t, d.Client(), "small"), harness.NewBucket(t, d.Client(), "other")
	awaitAdvice(t, d, "Nothing to do.")
	harness.Must(t, small.Put("key", make([]byte, 900_000)))
	harness.Contains(t, d.Status().Next, `bucket "small" has used 90%`, "tenant.bucket_quotas")
	wantMetric(t, d, 900_000, "basalt_bucket_quota_used_bytes", `bucket="small"`)
	wantMetric(t, d, 1_000_000, "basalt_bucket_quota_bytes", `bucket="small"`)

	upload, err := other.Client.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: &other.Name, Key: new("unfinished")})
	harness.Must(t, err)
	_, err = other.Client.UploadPart(t.Context(), &s3.UploadPartInput{
		Bucket: &other.Name, Key: upload.Key, UploadId: upload.UploadId, PartNumber: new(int32(1)), Body: bytes.NewReader(make([]byte, 1_100_000)),
	})
	harness.Must(t, err)
	harness.Contains(t, d.Run("status"), `Next: The tenant "main" has used 100%`, `bucket "small": 90%`)
	wantMetric(t, d, 2_000_000, "basalt_tenant_quota_used_bytes", `tenant="main"`)
	wantMetric(t, d, 1, "basalt_attention")
	_, tenants := d.Admin(api.RouteTenants, harness.AdminToken, "")
	harness.Contains(t, strings.ReplaceAll(tenants, " ", ""), `"quota_used_bytes":2000000`, `"quota_used_bytes":900000`)

	d.Options.Extra = "quota = '1GB'"
	d.Reload()
	awaitAdvice(t, d, "Nothing to do.")
}

func TestAFileSystemThatCannotHoldItsImagesIsNamed(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	host := d.Dir + "/host"
	harness.Must(t, os.Mkdir(host, 0o700))
	harness.Run(t, "mkfs.ext4", "-q", d.Dir+"/host.img", "100M")
	harness.Run(t, "mount", "-o", "loop", d.Dir+"/host.img", host)
	d.Drives[3] = host + "/d4.img"
	d.WriteConfig()
	d.Run("init")
	d.Start()
	awaitAdvice(t, d, "Make room on the file system of "+d.Drives[3])
}

func TestFilesUnderAMountAreNamed(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Mount: true})
	harness.Must(t, os.MkdirAll(d.Mount+"/written-while-it-was-down", 0o755))
	d.Run("init")
	d.Start()
	awaitAdvice(t, d, d.Mount+" hides files")
}

func TestDamageThatAReadMeetsAsksForAScrub(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{DriveMiB: 64})
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	const objects = 12 // enough for every drive to hold data shards, and not only parity
	for i := range objects {
		harness.Must(t, bucket.Put(fmt.Sprint(i), harness.Noise(1, 1<<20)))
	}
	harness.Run(t, "dd", "if=/dev/urandom", "of="+d.Drives[0], "bs=1M", "seek=9", "count=50", "conv=notrunc,fsync")
	for i := range objects {
		_, err := bucket.Get(fmt.Sprint(i))
		harness.Must(t, err)
	}
	harness.Contains(t, d.Status().Next, "returned wrong bytes")
	d.Run("scrub", "--wait")
	awaitAdvice(t, d, "Nothing to do.")
}

func TestWhatAPoolHasFixedIsRefusedByCheckAndReload(t *testing.T) {
	t.Parallel()
	const key = "[encryption]\nkey_file = 'key'\nalways = true"
	d := harness.New(t, harness.Options{Pool: "parity = 1", Extra: key})
	d.Run("config", "check")
	d.Options.Pool = ""
	d.WriteConfig()
	d.Run("init")
	d.Start()
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("key", []byte("secret")))
	all := d.Drives
	for _, c := range []struct {
		pool, extra, says string
		drives            []string
	}{
		{"parity = 6", key, "needs 7 members", append([]string{d.Dir + "/d7.img"}, all...)},
		{"[[pool.class]]\nname = 'fast'\ndrives = ['d6.img']", key, `is a member of "standard"`, all[:5]},
		{"journal_class = 'fast'\n[[pool.class]]\nname = 'fast'\ndrives = ['a', 'b', 'c']", key, "pool.journal_class", all},
		{"", "[encryption]\nkey_file = 'absent'", "encryption.key_file", all},
	} {
		d.Options.Pool, d.Options.Extra, d.Drives = c.pool, c.extra, c.drives
		d.WriteConfig()
		d.Try("config", "check").Expect(t, 2, c.says)
		d.Try("reload").Expect(t, 2, "kept the old configuration", c.says)
	}
	d.Options.Extra = "[encryption]\nkey_file = 'another'"
	d.WriteConfig()
	d.Run("key", "create")
	d.Try("reload").Expect(t, 2, "encrypted under the master key")

	// The daemon starts all the same, says what is wrong, and takes other changes.
	d.Options.Pool, d.Options.Extra, d.Drives = "[[pool.class]]\nname = 'fast'\ndrives = ['d6.img']", key, all[:5]
	d.WriteConfig()
	d.Stop()
	d.Try("config", "check").Expect(t, 2, `is a member of "standard"`)
	d.Start()
	d.Run("reload")
	harness.Contains(t, d.Status().Next, `is a member of "standard"`)
	d.Options.Pool, d.Drives = "memory = '1GiB'", all
	d.WriteConfig()
	d.Try("reload").Expect(t, 0, "need a restart: pool.memory\n")
	harness.Contains(t, d.Status().Next, "Restart the daemon, to apply pool.memory.")
}

func TestTheWatchdogsSignalEndsTheDaemonInAWayThatSystemdRestarts(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true, Wrap: []string{"sh", "-c", `ulimit -c "$(ulimit -H -c)" && exec "$@"`, "sh"}})
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("key", []byte("key")))
	d.Signal(syscall.SIGABRT)
	if exit := d.Wait(); exit != -1 {
		t.Errorf("the daemon exited %d, and not by a signal", exit)
	}
	d.Start()
	harness.Contains(t, d.Log(), "SIGABRT", "goroutine ")
	if cores := harness.Run(t, "find", d.Dir, "-maxdepth", "1", "-name", "core*"); cores != "" {
		t.Errorf("it left %s", cores)
	}
	harness.Run(t, "test", "-f", d.Mount+"/bucket/key")
}
