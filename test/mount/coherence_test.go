package mount_test

import (
	"crypto/md5"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestTheMountShowsWhatS3Acknowledged(t *testing.T) {
	cases(t, secondMount, map[string]func(*testing.T, place){
		"no mount serves an old entry or an old absence": func(t *testing.T, p place) {
			mounts := []place{p, p.second()}
			for round := range 20 {
				for _, mount := range mounts {
					mount.absent("a/b/key")
				}
				for _, text := range []string{"first " + strconv.Itoa(round), "again " + strconv.Itoa(round)} {
					p.put("a/b/key", text)
					for _, mount := range mounts {
						mount.fileIs("a/b/key", text)
						equalLists(t, "the listing", mount.names("a/b"), "key")
					}
				}
				p.must(p.Delete("a/b/key"))
				for _, mount := range mounts {
					mount.absent("a")
				}
			}
		},
		"buckets come and go": func(_ *testing.T, p place) {
			p.absent("../later")
			later := harness.NewBucket(p.t, p.Client, "later")
			p.stat("../later")
			_, err := p.Client.DeleteBucket(p.t.Context(), &s3.DeleteBucketInput{Bucket: &later.Name})
			p.must(err)
			p.absent("../later")
		},
		"an append through S3 moves a file's times on": func(t *testing.T, p place) {
			file := p.open("log", os.O_CREATE|os.O_WRONLY)
			p.writeAt(file, "one", 0)
			p.must(file.Close())
			before := p.stat("log")
			_, err := p.Client.PutObject(t.Context(), &s3.PutObjectInput{
				Bucket: &p.Name, Key: new("log"), Body: strings.NewReader("two"), WriteOffsetBytes: new(int64(3)),
			})
			p.must(err)
			if after := p.stat("log"); after.Mtim.Nano() <= before.Mtim.Nano() || after.Ctim != after.Mtim {
				t.Fatalf("the mtime went from %v to %v, and the ctime is %v", before.Mtim, after.Mtim, after.Ctim)
			}
		},
		"a directory's times and links follow S3": func(t *testing.T, p place) {
			p.put("dir/one", "1")
			before := p.stat("dir")
			p.put("dir/sub/two", "2")
			after := p.stat("dir")
			equal(t, "the links", after.Nlink, before.Nlink+1)
			if after.Mtim.Nano() <= before.Mtim.Nano() {
				t.Fatal("the directory's mtime didn't move")
			}
		},
		"an open file keeps its old bytes and never publishes": func(t *testing.T, p place) {
			old := noise(1, 200<<10)
			p.put("key", old)
			file := p.open("key", os.O_RDWR)
			p.put("key", "new")
			p.handleHas(file, old)
			p.writeAt(file, "lost", 0)
			p.must(file.Sync())
			equal(t, "the old file's links", p.fstat(file).Nlink, 0)
			p.must(file.Close())
			p.fileIs("key", "new")
			p.objectIs("key", "new")
		},
		"a replaced inode is stale": func(_ *testing.T, p place) {
			p.put("key", "old")
			node := p.open("key", unix.O_PATH)
			p.put("key", "new")
			_, err := os.Open(procPath(node))
			p.fails(err, unix.ESTALE)
		},
		"an older version that returns is read afresh": func(_ *testing.T, p place) {
			p.enableVersioning()
			p.write("key", "one")
			p.write("key", "two")
			p.fileIs("key", "two")
			_, err := p.Client.DeleteObject(p.t.Context(), &s3.DeleteObjectInput{Bucket: &p.Name, Key: new("key"), VersionId: p.head("key").VersionId})
			p.must(err)
			p.fileIs("key", "one")
		},
	})
}

func TestS3ShowsWhatTheMountClosed(t *testing.T) {
	cases(t, "", map[string]func(*testing.T, place){
		"never half a file": func(_ *testing.T, p place) {
			file := p.open("new", os.O_CREATE|os.O_WRONLY)
			p.writeAt(file, noise(1, 9<<20), 0)
			p.keysAre()
			p.must(file.Close())
			p.objectIs("new", noise(1, 9<<20))

			file = p.open("new", os.O_TRUNC|os.O_WRONLY)
			p.writeAt(file, "short", 0)
			p.objectIs("new", noise(1, 9<<20))
			p.must(file.Sync())
			p.objectIs("new", "short")
		},
		"a child process publishes nothing for its parent": func(_ *testing.T, p place) {
			p.writeAt(p.open("new", os.O_CREATE|os.O_WRONLY), "half", 0)
			p.sh("true")
			p.keysAre()
		},
		"an empty file, once it is released": func(_ *testing.T, p place) {
			p.sh("touch empty")
			p.objectBecomes("empty", "")
		},
		"one save is one version": func(t *testing.T, p place) {
			p.enableVersioning()
			source := t.TempDir() + "/source"
			p.must(os.WriteFile(source, []byte(noise(1, 1<<20)), 0o600))
			for count, save := range []string{"echo one > doc", "echo two > doc", "echo three >> doc", "cp -p " + source + " doc", "sed -i s/a/b/ doc", "rsync -aI " + source + " doc"} {
				p.sh(save)
				equal(t, "the versions after "+save, len(p.versions("doc").Versions), count+1)
			}
			p.sh("chmod 600 doc && touch doc && cat doc > /dev/null && rm doc")
			equal(t, "the versions", len(p.versions("doc").Versions), 6)
			equal(t, "the delete markers", len(p.versions("doc").DeleteMarkers), 1)
		},
		"an MD5 as ETag only if written from start to end": func(t *testing.T, p place) {
			for _, text := range []string{"short", noise(1, 5<<20)} {
				p.write("file", text)
				equal(t, "the ETag", *p.head("file").ETag, fmt.Sprintf(`"%x"`, md5.Sum([]byte(text))))
			}
			seen := map[string]bool{}
			for range 2 {
				p.sh("printf x | dd of=file bs=1 seek=7 conv=notrunc")
				seen[regexp.MustCompile(`^"[0-9a-f]{32}-\d+"$`).FindString(*p.head("file").ETag)] = true
			}
			if len(seen) != 2 || seen[""] {
				t.Fatalf("the ETags after two edits: %v", seen)
			}
		},
		"directories, links and buckets": func(_ *testing.T, p place) {
			p.put("implied/key", "x")
			p.sh("mkdir made ../created && ln -s ../target link && rm implied/key")
			p.keysAre("implied/", "link", "made/")
			p.objectIs("link", "../target")
			created := harness.Bucket{Client: p.Client, Name: "created"}
			p.must(created.Put("key", nil))
			p.fails(unix.Rmdir(p.path("../created")), unix.ENOTEMPTY)
			p.sh("rm -r ../created")
			equal(p.t, "a PUT to the removed bucket", harness.ErrorCode(created.Put("key", nil)), "NoSuchBucket")
			p.fails(unix.Mkdir(p.path("../Not_A_Bucket"), 0o755), unix.EINVAL)
			p.fails(os.WriteFile(p.path("../file"), nil, 0o644), unix.EPERM)
		},
	})
}

func TestTwoMountsShareFilesAndLocks(t *testing.T) {
	cases(t, secondMount, map[string]func(*testing.T, place){
		"changes reach the other's caches": func(_ *testing.T, p place) {
			becomes := func(name, want string) {
				harness.Eventually(p.t, name+" in the second mount", func() bool {
					got, _ := os.ReadFile(p.second().path(name))
					return string(got) == want
				})
			}
			p.second().absent("a")
			p.write("a", "one")
			becomes("a", "one")
			p.writeAt(p.open("a", os.O_WRONLY), "two!", 0)
			becomes("a", "two!")
			p.second().absent("b")
			p.must(os.Rename(p.path("a"), p.path("b")))
			becomes("a", "")
			becomes("b", "two!")
		},
		"appends never overwrite each other": func(t *testing.T, p place) {
			p.write("log", "")
			files := []*os.File{p.open("log", os.O_WRONLY|os.O_APPEND), p.second().open("log", os.O_WRONLY|os.O_APPEND)}
			want := ""
			for n := range 200 {
				line := fmt.Sprintln("line", n)
				_, err := files[n%2].WriteString(line)
				p.must(err)
				want += line
			}
			p.must(files[0].Sync())
			p.objectIs("log", want)
		},
		"flock excludes": func(_ *testing.T, p place) {
			first := p.open("file", os.O_CREATE|os.O_RDWR)
			second := p.second().open("file", os.O_RDONLY)
			p.must(unix.Flock(int(first.Fd()), unix.LOCK_EX))
			p.fails(unix.Flock(int(second.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
			equal(p.t, "an interrupted wait", p.second().sh("flock -w 0.1 file true || echo timed out"), "timed out")
			p.must(first.Close())
			p.must(unix.Flock(int(second.Fd()), unix.LOCK_SH))
		},
		"ranges exclude until any descriptor closes": func(t *testing.T, p place) {
			first := p.open("file", os.O_CREATE|os.O_RDWR)
			second := p.second().open("file", os.O_RDWR)
			p.must(unix.FcntlFlock(first.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 5}))
			p.must(unix.FcntlFlock(second.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 15}))
			wanted := unix.Flock_t{Type: unix.F_RDLCK, Len: 11}
			p.fails(unix.FcntlFlock(second.Fd(), unix.F_SETLK, &wanted), unix.EAGAIN)
			held := wanted
			p.must(unix.FcntlFlock(second.Fd(), unix.F_GETLK, &held))
			holder := unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 5, Pid: int32(os.Getpid())}
			if p.daemon.remote() { // a process's id means nothing on another machine
				holder.Pid = 0
			}
			equal(t, "the holder", held, holder)
			p.must(p.open("file", os.O_RDONLY).Close())
			p.must(unix.FcntlFlock(second.Fd(), unix.F_SETLK, &wanted))
		},
		"SQLite with a rollback journal has a writer in each": func(t *testing.T, p place) {
			p.sh(`sqlite3 db 'create table t(writer, n, padding)'`)
			equal(t, "the database", p.sh(sqliteWriters("db", p.second().path("db"))), "ok\n200|2")
		},
	})
}
