package durability

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/basaltstore/basalt/test/harness"
)

func TestAFullPoolRefusesWritesAndCanBeEmptied(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true})
	bucket, body := harness.NewBucket(t, d.Client(), "full"), harness.Noise(1, 8<<20)
	count := 0
	var err error
	for ; err == nil; count++ {
		err = bucket.Put(strconv.Itoa(count), body)
	}
	if refusal, ok := errors.AsType[*smithyhttp.ResponseError](err); !ok || refusal.HTTPStatusCode() != http.StatusInsufficientStorage {
		t.Fatalf("a full pool gave %v", err)
	}
	if nominal := 4 * 256 << 20; (count-1)*len(body) < nominal*7/10 {
		t.Errorf("only %d MiB of a nominal %d fit", (count-1)*len(body)>>20, nominal>>20)
	}
	if err := os.WriteFile(d.Mount+"/full/file", bytes.Repeat(body, 4), 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("the mount gave %v", err)
	}
	d.Kill()
	d.Start()
	harness.Contains(t, d.Run("status"), "full. Delete objects")
	for key := range 8 {
		harness.Must(t, bucket.Delete(strconv.Itoa(key)))
	}
	harness.Eventually(t, "the space to return", func() bool { return bucket.Put("again", body) == nil })
}

// lines is an endless text that compresses, and in which no two places look alike.
type lines struct{}

func (lines) ReadAt(p []byte, offset int64) (int, error) {
	for i := range p {
		at := offset + int64(i)
		p[i] = byte(at >> 6 >> (at & 63 * 4) & 15)
	}
	return len(p), nil
}

func TestALargeObjectCostsNeitherMemoryNorWholeReads(t *testing.T) {
	t.Parallel()
	const size, budget = 1 << 30, 128 << 20
	d := harness.Start(t, harness.Options{DriveMiB: 1024, Pool: fmt.Sprintf(`memory = "%dMiB"`, budget>>20)})
	client := d.Client(func(o *s3.Options) { o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired })
	bucket := harness.NewBucket(t, client, "large")
	_, err := client.PutObject(t.Context(), &s3.PutObjectInput{Bucket: &bucket.Name, Key: new("key"), Body: io.NewSectionReader(lines{}, 0, size)},
		s3.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware))
	harness.Must(t, err)

	process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.PID()))
	harness.Must(t, err)
	if peakKiB, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(process)[1])); peakKiB<<10 > budget {
		t.Errorf("the daemon grew to %d MiB, with a budget of %d", peakKiB>>10, budget>>20)
	}
	if ratio := d.Status().CompressionRatio; ratio < 1.5 {
		t.Fatalf("the object was compressed %.2f:1", ratio)
	}

	d.Restart()
	readSoFar := func() (sum int64) {
		for _, drive := range d.Status().Drives {
			sum += drive.ReadBytes
		}
		return sum
	}
	for _, at := range []int64{0, 32<<10 - 1, 1<<20 - 2000, 4<<20 - 2000, 300_000_001, 1<<29 - 1, size - 4096} {
		before := readSoFar()
		object, err := client.GetObject(t.Context(), &s3.GetObjectInput{
			Bucket: &bucket.Name, Key: new("key"), Range: new(fmt.Sprintf("bytes=%d-%d", at, at+4095)),
		})
		harness.Must(t, err)
		got, err := io.ReadAll(object.Body)
		harness.Must(t, errors.Join(err, object.Body.Close()))
		want, _ := io.ReadAll(io.NewSectionReader(lines{}, at, 4096))
		if read := readSoFar() - before; !bytes.Equal(got, want) || read > 96<<10 || at == 0 && read == 0 {
			t.Errorf("4 KiB at %d read %d bytes from the drives; right bytes: %v", at, read, bytes.Equal(got, want))
		}
	}
}

func TestAFullStateDirectoryGivesAClearErrorAndLosesNothing(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	harness.Must(t, os.Mkdir(d.StateDir, 0o700))
	harness.Run(t, "mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", d.StateDir)
	d.Run("init")
	d.Start()
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	harness.Must(t, bucket.Put("before", []byte("kept")))
	harness.Run(t, "mount", "-o", "remount,size=16m", d.StateDir)
	harness.Eventually(t, "writes to be refused", func() bool { return bucket.Put("during", harness.Noise(1, 2000)) != nil })
	harness.Contains(t, d.Run("status"), "state directory")
	if got, err := bucket.Get("before"); string(got) != "kept" {
		t.Fatalf("a read gave %q, %v", got, err)
	}
	harness.Run(t, "mount", "-o", "remount,size=1g", d.StateDir)
	harness.Eventually(t, "writes to be taken", func() bool { return bucket.Put("after", nil) == nil })
}
