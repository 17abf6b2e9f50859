package mount_test

import (
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func (p place) deny(action, keys string) {
	p.t.Helper()
	document := fmt.Sprintf(`{"Statement":[{"Effect":"Deny","Principal":"*","Action":%q,"Resource":"arn:aws:s3:::%s/%s"}]}`, action, p.Name, keys)
	_, err := p.Client.PutBucketPolicy(p.t.Context(), &s3.PutBucketPolicyInput{Bucket: &p.Name, Policy: &document})
	p.must(err)
}

func TestTheBucketsRulesBindTheMount(t *testing.T) {
	cases(t, "bucket_quotas = { small = '1MiB' }\n[encryption]\nkey_file = 'master.key'\n", map[string]func(*testing.T, place){
		"a policy's denies": func(_ *testing.T, p place) {
			p.sh("mkdir kept free && echo text > kept/file")
			p.deny("s3:*", "kept/*")
			_, err := os.ReadFile(p.path("kept/file"))
			for _, err := range []error{
				err, os.WriteFile(p.path("kept/new"), nil, 0o644), os.Truncate(p.path("kept/file"), 0), os.Chmod(p.path("kept/file"), 0),
				unix.Unlink(p.path("kept/file")), unix.Rename(p.path("kept/file"), p.path("free/file")), unix.Mkdir(p.path("kept/dir"), 0o755),
			} {
				p.fails(err, unix.EACCES)
			}
			p.fails(unix.Rename(p.path("kept"), p.path("moved")), unix.EXDEV)
			p.fails(unix.Link(p.path("kept/file"), p.path("free/link")), unix.EPERM)
			p.write("free/file", "allowed")
		},
		"a deny of reading alone can't be renamed away": func(_ *testing.T, p place) {
			p.sh("mkdir secret && echo text > secret/file")
			p.deny("s3:GetObject", "secret/*")
			p.fails(unix.Rename(p.path("secret/file"), p.path("file")), unix.EACCES)
			p.fails(unix.Rename(p.path("secret"), p.path("open")), unix.EXDEV)
			p.fails(unix.Link(p.path("secret/file"), p.path("link")), unix.EPERM)
		},
		"an earlier link is no way round": func(_ *testing.T, p place) {
			p.sh("echo text > guarded && ln guarded link")
			p.deny("s3:PutObject", "guarded")
			p.fails(os.WriteFile(p.path("link"), []byte("other"), 0o644), unix.EPERM)
			p.objectIs("guarded", "text\n")
		},
		"write-once": func(_ *testing.T, p place) {
			p.deny("s3:PutOverwriteObject", "*")
			p.sh("echo one > file && echo two > other")
			p.fails(os.WriteFile(p.path("file"), []byte("two"), 0o644), unix.EACCES)
			p.fails(unix.Rename(p.path("other"), p.path("file")), unix.EACCES)
			p.objectIs("file", "one\n")
		},
		"a late refusal is reported, and the file goes back": func(t *testing.T, p place) {
			p.write("old", "old")
			files := []*os.File{p.open("old", os.O_WRONLY), p.open("new", os.O_CREATE|os.O_WRONLY)}
			p.deny("s3:PutObject", "*")
			for _, file := range files {
				p.writeAt(file, "refused", 0)
				p.fails(file.Sync(), unix.EACCES)
				p.fails(file.Close(), unix.EACCES)
			}
			harness.Eventually(t, "the changes to go", func() bool {
				old, _ := os.ReadFile(p.path("old"))
				return string(old) == "old" && errors.Is(unix.Access(p.path("new"), 0), unix.ENOENT)
			})
			p.keysAre("old")
		},
		"a quota": func(t *testing.T, p place) {
			p = newPlace(t, p.daemon, "small")
			p.write("first", noise(1, 700<<10))
			p.fails(os.WriteFile(p.path("second"), []byte(noise(2, 700<<10)), 0o644), unix.EDQUOT)
			p.must(unix.Unlink(p.path("second")))
			p.write("first", noise(3, 900<<10))
		},
		"Object Lock keeps every version": func(t *testing.T, p place) {
			p.Name, p.dir = "locked", p.daemon.Mount+"/locked"
			_, err := p.Client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &p.Name, ObjectLockEnabledForBucket: new(true)})
			p.must(err)
			_, err = p.Client.PutObjectLockConfiguration(t.Context(), &s3.PutObjectLockConfigurationInput{
				Bucket: &p.Name, ObjectLockConfiguration: &types.ObjectLockConfiguration{
					ObjectLockEnabled: types.ObjectLockEnabledEnabled,
					Rule:              &types.ObjectLockRule{DefaultRetention: &types.DefaultRetention{Mode: "COMPLIANCE", Days: new(int32(1))}},
				},
			})
			p.must(err)
			p.write("file", "one")
			equal(t, "the lock", p.xattr("file", "user.s3.lock_mode"), "COMPLIANCE")
			equal(t, "the version", p.xattr("file", "user.s3.version_id"), *p.head("file").VersionId)
			p.fails(unix.Setxattr(p.path("file"), "user.note", []byte("x"), 0), unix.EPERM)
			p.sh("echo two > file && rm file")
			equal(t, "the versions", len(p.versions("file").Versions), 2)
			p.fails(unix.Rmdir(p.dir), unix.ENOTEMPTY)
		},
		"encryption": func(t *testing.T, p place) {
			plain := noise(1, 100<<10)
			p.write("plain", plain)
			_, err := p.Client.PutBucketEncryption(t.Context(), &s3.PutBucketEncryptionInput{
				Bucket: &p.Name, ServerSideEncryptionConfiguration: &types.ServerSideEncryptionConfiguration{Rules: []types.ServerSideEncryptionRule{
					{ApplyServerSideEncryptionByDefault: &types.ServerSideEncryptionByDefault{SSEAlgorithm: types.ServerSideEncryptionAes256}},
				}},
			})
			p.must(err)
			p.sh("cp plain copy && echo more >> copy && echo more >> plain")
			p.objectIs("copy", plain+"more\n")
			equal(t, "a new file", p.head("copy").ServerSideEncryption, types.ServerSideEncryptionAes256)
			equal(t, "a file that has plain bytes left", p.head("plain").ServerSideEncryption, "")
		},
	})
}

func TestBytesUnderACustomersKeyAreRefused(t *testing.T) {
	p := newPlace(t, launch(t, harness.Options{TLS: true}), "files")
	key := harness.Noise(1, 32)
	sum := md5.Sum(key)
	_, err := p.daemon.Client(p.daemon.OverTLS).PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &p.Name, Key: new("key"), Body: strings.NewReader("secret"), SSECustomerAlgorithm: new("AES256"),
		SSECustomerKey: new(base64.StdEncoding.EncodeToString(key)), SSECustomerKeyMD5: new(base64.StdEncoding.EncodeToString(sum[:])),
	})
	p.must(err)
	_, err = os.ReadFile(p.path("key"))
	p.fails(err, unix.EACCES)
	equal(t, "the size", p.stat("key").Size, 6)
	p.must(unix.Unlink(p.path("key")))
}

func TestAFullPoolSaysSoAndCanBeEmptied(t *testing.T) {
	p := newPlace(t, launch(t, harness.Options{DriveMiB: 128}), "files")
	p.put("implied/key", "text")
	block := harness.Noise(1, 16<<20)
	var err error
	for n := 0; err == nil; n++ {
		err = os.WriteFile(p.path(fmt.Sprint("file", n)), block, 0o644)
	}
	p.fails(err, unix.ENOSPC)
	p.objectIs("file0", string(block))
	p.sh("truncate -s 0 file0 && rm -r ./*")
	harness.Eventually(t, "room for a file", func() bool { return os.WriteFile(p.path("again"), block, 0o644) == nil })
}
