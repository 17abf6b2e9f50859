//go:build sample

package format_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/klauspost/compress/zstd"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/test/harness"
)

// TestWriteSample makes the sample of the current version, unless that has one:
//
//	go test -tags sample -run TestWriteSample ./test/format
func TestWriteSample(t *testing.T) {
	archive, err := os.OpenFile(fmt.Sprintf("testdata/pool-%d.tar.zst", pool.FormatVersion), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	harness.Must(t, err)
	s := newSample(t)
	s.Options.NoCheck = true
	s.Run("init")
	s.Start()
	s.writeObjects(t)
	s.writeHistory(t)
	s.Run("scrub", "--wait")
	aborted := s.beginUpload(t, "aborted", noise())
	s.writeFiles(t)
	s.finishOffline(t, *aborted.UploadId)
	s.requireEveryKindOfRecord(t)

	packed, err := zstd.NewWriter(archive, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	harness.Must(t, err)
	files := tar.NewWriter(packed)
	copies, err := filepath.Glob(s.Dir + "/cloud-*")
	harness.Must(t, err)
	for _, name := range slices.Concat(s.Drives, copies, []string{s.Dir + "/master.key"}) {
		data, err := os.ReadFile(name)
		harness.Must(t, errors.Join(err, files.WriteHeader(&tar.Header{Name: filepath.Base(name), Mode: 0o600, Size: int64(len(data))})))
		_, err = files.Write(data)
		harness.Must(t, err)
	}
	harness.Must(t, errors.Join(files.Close(), packed.Close(), archive.Close()))
}

func check[T any](t *testing.T) func(T, error) T {
	return func(answer T, err error) T {
		t.Helper()
		harness.Must(t, err)
		return answer
	}
}

func (s *sample) put(t *testing.T, bucket, key string, data []byte, input s3.PutObjectInput) {
	input.Bucket, input.Key, input.Body = &bucket, &key, bytes.NewReader(data)
	check[*s3.PutObjectOutput](t)(s.Client().PutObject(t.Context(), &input))
}

func (s *sample) beginUpload(t *testing.T, key string, parts ...[]byte) *s3.CompleteMultipartUploadInput {
	begun := check[*s3.CreateMultipartUploadOutput](t)(s.Client().CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: new("objects"), Key: &key}))
	end := &s3.CompleteMultipartUploadInput{Bucket: begun.Bucket, Key: &key, UploadId: begun.UploadId, MultipartUpload: new(types.CompletedMultipartUpload)}
	for i, data := range parts {
		number := new(int32(i + 1))
		part := check[*s3.UploadPartOutput](t)(s.Client().UploadPart(t.Context(), &s3.UploadPartInput{
			Bucket: begun.Bucket, Key: &key, UploadId: begun.UploadId, PartNumber: number, Body: bytes.NewReader(data),
		}))
		end.MultipartUpload.Parts = append(end.MultipartUpload.Parts, types.CompletedPart{PartNumber: number, ETag: part.ETag})
	}
	return end
}

func (s *sample) writeObjects(t *testing.T) {
	b := harness.NewBucket(t, s.Client(), "objects")
	var customer s3.PutObjectInput
	customer.SSECustomerAlgorithm, customer.SSECustomerKey, customer.SSECustomerKeyMD5 = customerKey()
	sealed, tiered := s3.PutObjectInput{ServerSideEncryption: "AES256"}, s3.PutObjectInput{StorageClass: "GLACIER"}
	s.put(t, b.Name, "tiny", text(2), s3.PutObjectInput{
		ContentType: new("text/plain"), Metadata: map[string]string{"colour": "black"}, Tagging: new("k=v"), ChecksumAlgorithm: "SHA256", ACL: "public-read",
	})
	s.put(t, b.Name, "customer", text(9003), customer)
	s.put(t, b.Name, "sealed", text(9002), sealed)
	s.put(t, b.Name, "sealed-tiny", text(3), sealed)
	s.put(t, b.Name, "copies", noise(), s3.PutObjectInput{StorageClass: "STANDARD_IA"})
	harness.Must(t, errors.Join(b.Put("empty", nil), b.Put("fast", text(9000)), b.Put("noise", noise())))
	check[*s3.CopyObjectOutput](t)(b.Client.CopyObject(t.Context(), &s3.CopyObjectInput{Bucket: &b.Name, Key: new("copy"), CopySource: new("objects/noise")}))
	check[*s3.CompleteMultipartUploadOutput](t)(b.Client.CompleteMultipartUpload(t.Context(), s.beginUpload(t, "parts", text(partLines), noise())))
	s.beginUpload(t, "unfinished", text(4))
	for key, lines := range map[string]int{"tiered": 4000, "doomed": 1} {
		s.put(t, b.Name, key, text(lines), tiered)
		harness.Eventually(t, "it is in the cloud pool", func() bool {
			return bytes.Contains([]byte(s.Run("ilm", "simulate", "objects/"+key)), []byte("Placed   cloud"))
		})
	}
	s.Options.Pool = `compression = "small"`
	s.Reload()
	harness.Must(t, errors.Join(b.Delete("doomed"), b.Put("small", text(9001))))
	for i := range fillers {
		harness.Must(t, b.Put(fmt.Sprint("filler/", i), text(1)))
	}
}

func (s *sample) writeHistory(t *testing.T) {
	b := harness.NewBucket(t, s.Client(), "history")
	harness.Must(t, b.Put("key", text(1)))
	_, err1 := b.Client.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{Bucket: &b.Name, VersioningConfiguration: &types.VersioningConfiguration{Status: "Enabled"}})
	_, err2 := b.Client.PutObjectLockConfiguration(t.Context(), &s3.PutObjectLockConfigurationInput{Bucket: &b.Name, ObjectLockConfiguration: &types.ObjectLockConfiguration{ObjectLockEnabled: "Enabled"}})
	_, err3 := b.Client.PutBucketPolicy(t.Context(), &s3.PutBucketPolicyInput{Bucket: &b.Name, Policy: new(policy)})
	_, err4 := b.Client.PutBucketNotificationConfiguration(t.Context(), &s3.PutBucketNotificationConfigurationInput{Bucket: &b.Name, NotificationConfiguration: &types.NotificationConfiguration{
		TopicConfigurations: []types.TopicConfiguration{{TopicArn: new("urn:site:webhook:::hook"), Events: []types.Event{"s3:ObjectRemoved:*"}}},
	}})
	harness.Must(t, errors.Join(err1, err2, err3, err4, b.Put("key", text(2)), b.Delete("key")))
	s.put(t, b.Name, "locked", text(3), s3.PutObjectInput{
		ObjectLockLegalHoldStatus: "ON", ObjectLockMode: "COMPLIANCE", ObjectLockRetainUntilDate: new(time.Now().AddDate(99, 0, 0)),
	})
}

// writeFiles ends by killing the daemon, under a file that is being written and one that is open but deleted.
func (s *sample) writeFiles(t *testing.T) {
	at := func(name string) string { return filepath.Join(s.Mount, "files", name) }
	harness.Must(t, errors.Join(
		os.MkdirAll(at("folder"), 0o755), os.WriteFile(at("folder/file"), text(5), 0o640), os.Chown(at("folder/file"), 12, 34),
		syscall.Setxattr(at("folder/file"), "trusted.note", []byte{0, 0xff}, 0), os.Link(at("folder/file"), at("link")),
		os.Symlink("link", at("symlink")), syscall.Mkfifo(at("pipe"), 0o600), os.WriteFile(at("deleted"), noise(), 0o600),
	))
	sparse := check[*os.File](t)(os.Create(at("sparse")))
	for i := range int64(sparsePieces) {
		check[int](t)(sparse.WriteAt(text(1), i*sparseStep))
	}
	harness.Must(t, sparse.Close())
	deleted, draft := check[*os.File](t)(os.Open(at("deleted"))), check[*os.File](t)(os.Create(at("draft")))
	check[int](t)(draft.Write(text(6)))
	harness.Must(t, os.Remove(at("deleted")))
	time.Sleep(6 * time.Second) // a write reaches the drives within five
	s.Kill()
	_, _ = deleted.Close(), draft.Close() // the mount is dead
}

// finishOffline adds what a running daemon would clear away at once, or would take long to come to.
func (s *sample) finishOffline(t *testing.T, upload string) {
	e := check[*engine.Engine](t)(engine.Open(t.Context(), engine.Config{Paths: s.Drives, StateDir: s.StateDir}))
	harness.Must(t, e.Store.Snapshot(t.Context()))
	scratch := table.Cursors.Key(0)
	for stripes := len(e.Journal.Stripes()); len(e.Journal.Stripes()) == stripes; {
		for _, change := range []func(*store.Tx){func(tx *store.Tx) { tx.Put(scratch, make([]byte, 500_000)) }, func(tx *store.Tx) { tx.Delete(scratch) }} {
			harness.Must(t, e.Store.Update(func(tx *store.Tx) error {
				change(tx)
				return nil
			}))
		}
	}
	service := objects.New(objects.Config{Log: slog.Default(), Catalog: catalog.New(catalog.Config{Store: e.Store, Now: time.Now})})
	harness.Must(t, service.AbortUpload(objects.Call{Actor: catalog.System{}, Bucket: "objects", Key: "aborted"}, objects.ParseUploadID(upload)))
	harness.Must(t, e.Close())
}
