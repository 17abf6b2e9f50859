package mount_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// private makes a file that only its owner may read, with attributes that S3 doesn't show.
func (p place) private(name, text string) {
	p.t.Helper()
	p.write(name, text)
	p.must(os.Chown(p.path(name), 1234, 5678))
	p.must(os.Chmod(p.path(name), 0o600))
	p.must(unix.Setxattr(p.path(name), "trusted.note", []byte("kept"), 0))
	p.must(unix.Setxattr(p.path(name), "user.Binary", []byte{0, 1}, 0))
}

func (p place) isPrivate(name, text string) {
	p.t.Helper()
	p.fileIs(name, text)
	stat := p.stat(name)
	equal(p.t, "the mode and owner", [3]uint32{stat.Mode, stat.Uid, stat.Gid}, [3]uint32{unix.S_IFREG | 0o600, 1234, 5678})
	equal(p.t, "the attributes", p.xattr(name, "trusted.note")+p.xattr(name, "user.Binary"), "kept\x00\x01")
}

// copyInPlace copies a key, or with a suffix one of its versions, onto itself.
func (p place) copyInPlace(key, suffix string, in s3.CopyObjectInput) {
	p.t.Helper()
	in.Bucket, in.Key, in.CopySource = &p.Name, &key, new(p.Name+"/"+key+suffix)
	_, err := p.Client.CopyObject(p.t.Context(), &in)
	p.must(err)
}

func TestACopyOntoItsOwnKeyStaysTheSameKindOfFile(t *testing.T) {
	replace := s3.CopyObjectInput{MetadataDirective: types.MetadataDirectiveReplace, Metadata: map[string]string{"color": "red"}}
	cases(t, "[encryption]\nkey_file = 'master.key'\n", map[string]func(*testing.T, place){
		"whatever the copy changes": func(t *testing.T, p place) {
			p.private("file", "text")
			p.sh("ln -s file link && mkfifo -m 640 pipe && mkdir -m 700 folder")
			modified := p.stat("file").Mtim
			for _, in := range []s3.CopyObjectInput{
				replace,
				{TaggingDirective: types.TaggingDirectiveReplace, Tagging: new("a=b")},
				{StorageClass: types.StorageClassStandardIa},
				{ChecksumAlgorithm: types.ChecksumAlgorithmSha256},
				{ServerSideEncryption: types.ServerSideEncryptionAes256},
			} {
				for _, key := range []string{"file", "link", "pipe", "folder/"} {
					p.copyInPlace(key, "", in)
				}
				p.isPrivate("file", "text")
				equal(t, "the others", p.sh("readlink link; stat -c %A pipe folder"), "file\nprw-r-----\ndrwx------")
				equal(t, "the mtime", p.stat("file").Mtim, modified)
				equal(t, "the new metadata", p.xattr("file", "user.color"), "red")
			}
		},
		"metadata takes the place of an attribute of its name": func(t *testing.T, p place) {
			p.write("file", "text")
			p.must(unix.Setxattr(p.path("file"), "user.color", []byte{0}, 0))
			p.copyInPlace("file", "", replace)
			names := make([]byte, 100)
			n, err := unix.Listxattr(p.path("file"), names)
			p.same("the names", names[:max(n, 0)], err, "user.color\x00")
		},
		"an earlier version": func(_ *testing.T, p place) {
			p.private("file", "text")
			p.enableVersioning()
			p.must(p.Delete("file"))
			p.copyInPlace("file", "?versionId=null", s3.CopyObjectInput{})
			p.isPrivate("file", "text")
		},
		"in parts": func(t *testing.T, p place) {
			p.private("file", "text")
			key := new("file")
			upload, err := p.Client.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: &p.Name, Key: key})
			p.must(err)
			part, err := p.Client.UploadPartCopy(t.Context(), &s3.UploadPartCopyInput{
				Bucket: &p.Name, Key: key, UploadId: upload.UploadId, PartNumber: new(int32(1)), CopySource: new(p.Name + "/file"),
			})
			p.must(err)
			_, err = p.Client.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{
				Bucket: &p.Name, Key: key, UploadId: upload.UploadId,
				MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.CopyPartResult.ETag}}},
			})
			p.must(err)
			p.isPrivate("file", "text")
		},
	})
}

// overwrite writes at an offset through a descriptor that has O_APPEND, and returns what that makes of before.
// A kernel older than 6.9 refuses the flag, and must then leave the file as it was.
func (p place) overwrite(file *os.File, before, text string, offset int) string {
	p.t.Helper()
	const noAppend = 0x20 // RWF_NOAPPEND
	if _, err := unix.Pwritev2(int(file.Fd()), [][]byte{[]byte(text)}, int64(offset), noAppend); err != nil {
		p.fails(err, unix.EOPNOTSUPP)
		return before
	}
	grown := append([]byte(before), make([]byte, max(0, offset+len(text)-len(before)))...)
	copy(grown[offset:], text)
	return string(grown)
}

func TestAWriteThatDeclinesToAppendStaysAtItsOffset(t *testing.T) {
	cases(t, secondMount, map[string]func(*testing.T, place){
		"one mount": func(_ *testing.T, p place) {
			want := "0123456789"
			p.write("log", want)
			file := p.open("log", os.O_RDWR|os.O_APPEND)
			for _, offset := range []int{0, 2, 9, 20} {
				want = p.overwrite(file, want, "ab", offset)
				_, err := file.WriteString("end")
				p.must(err)
				want += "end"
			}
			p.handleHas(file, want)
			p.must(file.Close())
			p.objectIs("log", want)
		},
		"between the appends of another mount": func(_ *testing.T, p place) {
			want := "0123456789"
			p.write("log", want)
			files := []*os.File{p.open("log", os.O_WRONLY|os.O_APPEND), p.second().open("log", os.O_WRONLY|os.O_APPEND)}
			for n := range 100 {
				want = p.overwrite(files[n%2], want, string(rune('a'+n%26)), n%9)
				_, err := files[n%2].WriteString("line\n")
				p.must(err)
				want += "line\n"
			}
			p.must(files[0].Sync())
			p.objectIs("log", want)
		},
	})
}

func TestFilesUnderTheMountPointAreReported(t *testing.T) {
	const warning = "which the mount hides"
	d := launch(t, harness.Options{})
	equal(t, "a warning about an empty folder", strings.Contains(d.Log(), warning), false)
	d.Stop()
	harness.Must(t, os.WriteFile(filepath.Join(d.Mount, "backup.tar"), nil, 0o600))
	d.Start()
	harness.Contains(t, d.Log(), warning)
}
