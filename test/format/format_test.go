// Package format_test opens a pool that each released version of the format has written.
package format_test

import (
	"archive/tar"
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/klauspost/compress/zstd"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// The sample's bytes. They never change, since the committed pools hold them.
func text(lines int) (b []byte) {
	for i := range lines {
		b = fmt.Appendf(b, "line %d of the sample\n", i%100)
	}
	return b
}

func noise() []byte { return harness.Noise(1, 40_000) }

const (
	sparseStep   = 1 << 20
	sparsePieces = 40
	fillers      = 12
	partLines    = 250_000
	policy       = `{"Statement":[{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::history/*"}]}`
)

func customerKey() (algorithm, key, digest *string) {
	secret := bytes.Repeat([]byte("k"), 32)
	sum := md5.Sum(secret)
	return new("AES256"), new(base64.StdEncoding.EncodeToString(secret)), new(base64.StdEncoding.EncodeToString(sum[:]))
}

// sample is the appliance around the sample pool, with a cloud pool that keeps its objects beside
// the drives and deletes none, and a webhook.
type sample struct {
	*harness.Daemon
	listening atomic.Bool
	heard     atomic.Int32
}

func newSample(t *testing.T) *sample {
	s := &sample{Daemon: harness.New(t, harness.Options{Drives: 4, DriveMiB: 96, Mount: true, S3: "allow_insecure_sse_c = true"})}
	outside := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		file := filepath.Join(s.Dir, "cloud-"+path.Base(r.URL.Path))
		switch body, err := io.ReadAll(r.Body); {
		case r.Method == http.MethodPut && err == nil && os.WriteFile(file, body, 0o600) == nil:
		case r.Method == http.MethodGet:
			http.ServeFile(w, r, file)
		case r.Method == http.MethodPost && s.listening.Load():
			s.heard.Add(1)
		default:
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	t.Cleanup(outside.Close)
	s.Options.Extra = fmt.Sprintf(`
		[[tenant.endpoint]]
		urn = "urn:site:webhook:::hook"
		url = %[1]q
		[encryption]
		key_file = "master.key"
		[[ilm.cloud_pool]]
		name = "far"
		url = %[1]q
		bucket = "far"
		[[ilm.storage_class]]
		name = "GLACIER"
		cloud_pool = "far"
		[[ilm.storage_class]]
		name = "STANDARD_IA"
		copies = 4`, outside.URL)
	s.WriteConfig()
	return s
}

func (s *sample) unpack(t *testing.T, archive string) {
	packed, err := os.Open(archive)
	harness.Must(t, err)
	defer packed.Close()
	unpacked, err := zstd.NewReader(packed)
	harness.Must(t, err)
	defer unpacked.Close()
	for files := tar.NewReader(unpacked); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		harness.Must(t, err)
		data, err := io.ReadAll(files)
		harness.Must(t, errors.Join(err, os.WriteFile(filepath.Join(s.Dir, header.Name), data, 0o600)))
	}
}

// requireEveryKindOfRecord looks into the stopped pool, and changes nothing.
func (s *sample) requireEveryKindOfRecord(t *testing.T) {
	e, err := engine.Open(t.Context(), engine.Config{Paths: s.Drives, StateDir: t.TempDir(), ReadOnly: true})
	harness.Must(t, err)
	defer func() { harness.Must(t, e.Close()) }()
	if snapshot, last := e.Journal.Bounds(); snapshot == 0 || last == snapshot || len(e.Journal.Stripes()) < 2 {
		t.Error("the journal lacks a snapshot, a segment or later records")
	}
	harness.Must(t, e.Store.View(func(tx *store.Tx) error {
		for _, each := range []table.Table{
			table.Chunks, table.Regions, table.Repairs, table.Maps, table.Extents, table.Garbage, table.Keys, table.Buckets, table.Settings,
			table.Usage, table.Versions, table.Heads, table.Entries, table.Directories, table.Inodes, table.Uploads, table.Parts,
			table.DeadUploads, table.Drafts, table.Outbox, table.Cursors, table.Remotes, table.Secrets,
		} {
			if !tx.Scan(each.Key(), table.End(each.Key())).Next() {
				t.Errorf("the table %#x is empty", each)
			}
		}
		return nil
	}))
}

func TestAPoolOfVersion1OpensWhole(t *testing.T) {
	s := newSample(t)
	s.unpack(t, "testdata/pool-1.tar.zst")
	s.requireEveryKindOfRecord(t)
	s.Run("check")
	harness.Must(t, os.Remove(s.Drives[0])) // so that parity is read too
	s.listening.Store(true)
	s.Start()
	s.readObjects(t)
	s.readHistory(t)
	s.readFiles(t)
	harness.Eventually(t, "the waiting notification arrives", func() bool { return s.heard.Load() > 0 })
	s.Run("scrub", "--wait")
}

func TestAPoolOfVersion1KeepsItsVersionUntilItIsUpgraded(t *testing.T) {
	for _, running := range []bool{true, false} {
		s := newSample(t)
		s.unpack(t, "testdata/pool-1.tar.zst")
		s.Start()
		if format := s.Status().Format; format != 1 {
			t.Fatalf("a start has made it format %d", format)
		}
		if !running {
			s.Stop()
		}
		harness.Contains(t, s.Run("upgrade"), "had format 1, and has format 2")
		if running {
			s.Kill()
		}
		s.Start()
		harness.Contains(t, s.Run("upgrade"), "format 2 already")
		s.readObjects(t)
		s.readHistory(t)
		s.readFiles(t)
		s.Stop()
	}
}

func same(t *testing.T, name string, want []byte) func([]byte, error) {
	return func(got []byte, err error) {
		t.Helper()
		if err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s has %d bytes that are not the %d written: %v", name, len(got), len(want), err)
		}
	}
}

func (s *sample) readObjects(t *testing.T) {
	b := harness.Bucket{Client: s.Client(), Name: "objects"}
	for key, want := range map[string][]byte{
		"empty": nil, "tiny": text(2), "fast": text(9000), "small": text(9001), "noise": noise(), "copy": noise(), "copies": noise(),
		"sealed": text(9002), "sealed-tiny": text(3), "tiered": text(4000), "parts": append(text(partLines), noise()...),
		fmt.Sprint("filler/", fillers-1): text(1),
	} {
		same(t, key, want)(b.Get(key))
	}
	secret := &s3.GetObjectInput{Bucket: &b.Name, Key: new("customer")}
	secret.SSECustomerAlgorithm, secret.SSECustomerKey, secret.SSECustomerKeyMD5 = customerKey()
	object, err := b.Client.GetObject(t.Context(), secret)
	harness.Must(t, err)
	same(t, "customer", text(9003))(io.ReadAll(object.Body))

	tiny, err := b.Client.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: &b.Name, Key: new("tiny"), ChecksumMode: types.ChecksumModeEnabled})
	harness.Must(t, err)
	if *tiny.ContentType != "text/plain" || tiny.Metadata["colour"] != "black" || *tiny.TagCount != 1 || tiny.ChecksumSHA256 == nil {
		t.Errorf("tiny is %+v", tiny)
	}
	uploads, err := b.Client.ListMultipartUploads(t.Context(), &s3.ListMultipartUploadsInput{Bucket: &b.Name})
	harness.Must(t, err)
	// An upload is removed after 15 days, which the first scan may already have done.
	if len(uploads.Uploads) > 1 || len(uploads.Uploads) == 1 && *uploads.Uploads[0].Key != "unfinished" {
		t.Errorf("the uploads are %+v", uploads.Uploads)
	}
}

func (s *sample) readHistory(t *testing.T) {
	name, anonymous := new("history"), s.ClientFor("", "")
	all, err := s.Client().ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: name})
	harness.Must(t, err)
	if len(all.Versions) != 3 || len(all.DeleteMarkers) != 1 || *all.Versions[1].VersionId != "null" {
		t.Fatalf("the history has %d versions and %d markers", len(all.Versions), len(all.DeleteMarkers))
	}
	for i, v := range all.Versions {
		object, err := s.Client().GetObject(t.Context(), &s3.GetObjectInput{Bucket: name, Key: v.Key, VersionId: v.VersionId})
		harness.Must(t, err)
		same(t, *v.Key, text([]int{2, 1, 3}[i]))(io.ReadAll(object.Body))
	}
	same(t, "what the policy makes public", text(3))(harness.Bucket{Client: anonymous, Name: *name}.Get("locked"))
	_, err = s.Client().DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: name, Key: new("locked"), VersionId: all.Versions[2].VersionId})
	if harness.ErrorCode(err) != "AccessDenied" {
		t.Errorf("deleting the locked version: %v", err)
	}
}

func (s *sample) readFiles(t *testing.T) {
	at := func(name string) string { return filepath.Join(s.Mount, "files", name) }
	sparse := make([]byte, (sparsePieces-1)*sparseStep+len(text(1)))
	for i := range sparsePieces {
		copy(sparse[i*sparseStep:], text(1))
	}
	for name, want := range map[string][]byte{"folder/file": text(5), "link": text(5), "symlink": text(5), "sparse": sparse, "draft": text(6)} {
		same(t, name, want)(os.ReadFile(at(name)))
	}
	value := make([]byte, 16)
	n, err := syscall.Getxattr(at("link"), "trusted.note", value)
	same(t, "the attribute", []byte{0, 0xff})(value[:max(n, 0)], err)
	var file, pipe syscall.Stat_t
	harness.Must(t, errors.Join(syscall.Stat(at("link"), &file), syscall.Stat(at("pipe"), &pipe)))
	if file.Nlink != 2 || file.Uid != 12 || file.Mode != syscall.S_IFREG|0o640 || pipe.Mode&syscall.S_IFMT != syscall.S_IFIFO {
		t.Errorf("the file is %+v, and the pipe %+v", file, pipe)
	}
	if names := harness.Run(t, "ls", at("")); strings.Join(strings.Fields(names), " ") != "draft folder link pipe sparse symlink" {
		t.Errorf("the bucket has %q", names)
	}
}
