package mount_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"
)

func TestEveryKeyCanBeReadRenamedAndRemoved(t *testing.T) {
	p := start(t, "")
	long := strings.Repeat("é", 200)
	keys := []string{"a", "a.txt", "a/b", "a//c", "/lead", "x/../y", "x/.", long + "1", long + "2", long + "/z"}
	for _, key := range keys {
		p.put(key, key+"\n")
	}
	slices.Sort(keys)
	equal(t, "the files", p.sh("find . -type f -exec cat {} + | LC_ALL=C sort"), strings.Join(keys, "\n"))
	const list = "find . | sort"
	before := p.sh(list)
	p.daemon.Restart()
	equal(t, "the names after a restart", p.sh(list), before)

	p.sh("mv a~* plain")
	p.objectIs("plain", "a\n")
	p.sh("rm -r ./*")
	p.keysAre()

	deep := strings.Repeat(strings.Repeat("d", 200)+"/", 6)
	p.sh("mkdir -p " + deep + " && echo text > " + deep + "file")
	p.objectIs(deep+"file", "text\n")
	p.must(p.Delete(deep + "file"))
	p.absent(deep + "file")

	equal(t, "the depth at which mkdir fails", p.sh(`perl -e '$n = "d" x 255; $depth++ while mkdir $n and chdir $n; print "$depth $!"'`), "32 File name too long")
}

func TestExtendedAttributesAreMetadataAndTags(t *testing.T) {
	cases(t, "", map[string]func(*testing.T, place){
		"from S3 to the mount": func(t *testing.T, p place) {
			_, err := p.Client.PutObject(t.Context(), &s3.PutObjectInput{
				Bucket: &p.Name, Key: new("key"), Metadata: map[string]string{"Colour": "blue"}, Tagging: new("Team=storage"),
			})
			p.must(err)
			equal(t, "the listed ones", p.sh("getfattr -d key"), "# file: key\nuser.colour=\"blue\"\nuser.s3.tag.Team=\"storage\"")
			equal(t, "the ETag", `"`+p.xattr("key", "user.s3.etag")+`"`, *p.head("key").ETag)
			p.fails(unix.Setxattr(p.path("key"), "user.s3.etag", []byte("x"), 0), unix.EPERM)
		},
		"from the mount to S3": func(t *testing.T, p place) {
			p.sh("echo > key && mkdir dir && setfattr -n user.colour -v red key dir && setfattr -n user.s3.tag.Team -v files key && echo again > key")
			equal(t, "the file's metadata", fmt.Sprint(p.head("key").Metadata), "map[colour:red]")
			equal(t, "the directory's", fmt.Sprint(p.head("dir/").Metadata), "map[colour:red]")
			equal(t, "the tags", p.tags("key"), "Team=files")
			p.sh("setfattr -x user.colour key && setfattr -x user.s3.tag.Team key")
			equal(t, "what is left", fmt.Sprint(p.head("key").Metadata)+p.tags("key"), "map[]")
		},
		"what no header can carry stays in the mount": func(t *testing.T, p place) {
			p.write("key", "")
			for name, value := range map[string]string{"user.Mixed": "case", "user.binary": "\x00\xff\r\nx: y", "user.padded": " x", "trusted.x": noise(1, 60000)} {
				p.must(unix.Setxattr(p.path("key"), name, []byte(value), unix.XATTR_CREATE))
				p.fails(unix.Setxattr(p.path("key"), name, nil, unix.XATTR_CREATE), unix.EEXIST)
				equal(t, name, p.xattr("key", name), value)
			}
			p.objectBecomes("key", "")
			equal(t, "the metadata", len(p.head("key").Metadata), 0)
			p.fails(unix.Setxattr(p.path("key"), "user.absent", nil, unix.XATTR_REPLACE), unix.ENODATA)
			p.fails(unix.Setxattr(p.path("key"), "user.long", []byte(strings.Repeat("x", 30000)), 0), unix.E2BIG)
			p.fails(unix.Setxattr(p.path("key"), "user.s3.tag.binary", []byte("\xff"), 0), unix.EINVAL)
		},
		"tags that S3 sets during a write survive it": func(t *testing.T, p place) {
			p.put("key", "old")
			file := p.open("key", os.O_WRONLY)
			p.writeAt(file, "new", 0)
			_, err := p.Client.PutObjectTagging(t.Context(), &s3.PutObjectTaggingInput{
				Bucket: &p.Name, Key: new("key"), Tagging: &types.Tagging{TagSet: []types.Tag{{Key: new("a"), Value: new("b")}}},
			})
			p.must(err)
			p.must(file.Close())
			p.objectIs("key", "new")
			equal(t, "the tags", p.tags("key"), "a=b")
		},
	})
}

func TestAsOfShowsAVersionedBucketAsItWas(t *testing.T) {
	p := start(t, "")
	p.absent(".asof")
	p.enableVersioning()
	p.put("implied/key", "from S3")
	p.sh("mkdir -m 700 private && mkdir empty && echo one > private/file && echo kept > kept && ln -s kept link && echo > early && rm early")
	const list = "find . -mindepth 1 -printf '%p %y %m %l\n' | sort && find . -type f -printf '%p %T@\n' -exec cat {} ';' | sort"
	good, then := p.sh(list), time.Now().UTC().Format(time.RFC3339Nano)

	p.sh("rm -r private empty implied link && echo ruined > kept && mkdir later && echo > later/file")
	equalLists(t, "the listing", p.names("."), "kept", "later")
	past := p
	past.dir = p.path(".asof/" + then)
	equal(t, "the past", past.sh(list), good)
	past.absent("later")
	p.fails(os.WriteFile(past.path("kept"), nil, 0), unix.EROFS)
	p.fails(unix.Unlink(past.path("kept")), unix.EROFS)
	p.absent(".asof/yesterday")
	p.absent(".asof/2261-01-01T00:00:00Z")

	p.sh("rm -r later && cp -a .asof/" + then + "/. .")
	equal(t, "the restored bucket", p.sh(list), good)
}
