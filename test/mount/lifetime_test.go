package mount_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestWhatWasSyncedOutlastsAKill(t *testing.T) {
	p := start(t, "")
	p.sh("mkdir dir && echo text > dir/file && ln dir/file link && mknod device c 1 3 && chown 12:34 device && mv dir moved")
	const list = "find . -mindepth 1 ! -name synced -printf '%p %i %n %y %m %U %G %s %T@ %C@\n' | sort"
	before, empty := p.sh(list), p.freeBytes()

	unlinked := p.open("unlinked", os.O_CREATE|os.O_WRONLY)
	p.writeAt(unlinked, noise(1, 40<<20), 0)
	p.must(unlinked.Sync())
	p.must(unix.Unlink(p.path("unlinked")))
	synced := p.open("synced", os.O_CREATE|os.O_WRONLY)
	p.writeAt(synced, "durable", 0)
	p.must(synced.Sync())

	p.daemon.Kill()
	p.fails(unix.Statfs(p.dir, new(unix.Statfs_t)), unix.ENOTCONN)
	p.daemon.Start()
	p.fileIs("synced", "durable")
	equal(t, "the inodes", p.sh(list), before)
	harness.Eventually(t, "the unlinked file to be swept", func() bool { return p.freeBytes() > empty-20<<20 })
}

func TestAFileThatIsNeverClosedReachesTheDrivesByItself(t *testing.T) {
	p := start(t, "")
	empty, text := p.freeBytes(), noise(1, 100<<10)
	file := p.open("file", os.O_CREATE|os.O_WRONLY)
	p.writeAt(file, text, 0)
	harness.Eventually(t, "the draft to take space", func() bool { return p.freeBytes() <= empty-int64(len(text)) })
	p.freshStat("file") // waits for the save
	p.must(p.open(".", os.O_RDONLY).Sync())
	p.keysAre()
	p.daemon.Kill()
	p.daemon.Start()
	if p.daemon.remote() { // the draft is published a moment after its session has ended
		p.objectBecomes("file", text)
	}
	p.objectIs("file", text)
}

func TestAStopEndsTheWaitForALock(t *testing.T) {
	p := start(t, "")
	p.must(unix.Flock(int(p.open("file", os.O_CREATE|os.O_RDWR).Fd()), unix.LOCK_EX))
	const waiters = 50 // more than the mount has workers
	results := make(chan error)
	for range waiters {
		fd := int(p.open("file", os.O_RDONLY).Fd())
		go func() { results <- unix.Flock(fd, unix.LOCK_EX) }()
	}
	p.sh("echo text > other && cat other")
	p.daemon.Stop()
	for range waiters {
		if err := <-results; err == nil {
			t.Error("a waiter got the lock")
		}
	}
}

func TestAStopPublishesOpenFiles(t *testing.T) {
	p := start(t, "")
	file := p.open("file", os.O_CREATE|os.O_RDWR)
	p.writeAt(file, "written and ......", 0)
	mapped, err := unix.Mmap(int(file.Fd()), 0, 18, unix.PROT_WRITE, unix.MAP_SHARED)
	p.must(err)
	copy(mapped[12:], "mapped")
	p.daemon.Restart()
	p.must(unix.Munmap(mapped))
	p.objectIs("file", "written and mapped")
}

func TestMountOptions(t *testing.T) {
	p := start(t, "")
	p.put("dir/key", "text")
	harness.NewBucket(t, p.daemon.ClientFor(harness.OtherAccount().AccessKey, harness.OtherAccount().SecretKey), "foreign")
	p.daemon.Options.Extra = `[[mount]]
		path = 'one'
		tenant = 'main'
		bucket = 'files'
		read_only = true
		uid = 12
		gid = 34
		file_mode = '0440'
		dir_mode = '0550'
		[[mount]]
		path = 'broken'
		tenant = 'main'
		bucket = 'foreign'`
	p.daemon.WriteConfig()
	p.daemon.Restart()

	one := p
	one.dir = p.daemon.Dir + "/one"
	one.fileIs("dir/key", "text")
	equal(t, "what came through S3", one.sh("stat -c '%a %u %g' dir dir/key"), "550 12 34\n440 12 34")
	one.fails(os.WriteFile(one.path("new"), nil, 0o644), unix.EROFS)
	p.put("later", "text")
	one.fileIs("later", "text")
	equal(t, "another user without allow_other", p.sh(asNobody+"ls "+one.dir+" 2> /dev/null || echo refused"), "refused")

	equalLists(t, "the tenant's buckets", p.names(".."), "files")
	p.absent("../foreign")
	if !strings.Contains(p.daemon.Log(), "has no bucket") {
		t.Error("the log doesn't say why a mount failed")
	}

	harness.Run(t, "umount", p.daemon.Mount)
	p.objectIs("dir/key", "text")
}

func TestTheDaemonKeepsNothingUnderItsOwnMount(t *testing.T) {
	d := harness.New(t, harness.Options{Mount: true})
	d.StateDir = d.Mount + "/state"
	d.WriteConfig()
	if result := d.Try("config", "check"); result.Exit == 0 || !strings.Contains(result.Stderr, "mount") {
		t.Fatalf("config check: %+v", result)
	}
}

// The daemon runs in a mount namespace of its own, where /dev/fuse has the mode
// that udev gives it on an ordinary system.
func TestAnUnprivilegedUserMountsThroughFusermount(t *testing.T) {
	_, err := exec.LookPath("fusermount3")
	harness.Must(t, err)
	d := harness.New(t, harness.Options{Extra: "[[mount]]\npath = 'mnt'\ntenant = 'main'\n", NoCheck: true})
	const private = `mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse && exec ` + asNobody + `"$@"`
	d.Options.Wrap = []string{"unshare", "--mount", "sh", "-ec", private, "sh"}
	d.Run("init")
	harness.Must(t, os.Mkdir(d.Dir+"/dev", 0o755))
	harness.Run(t, "chown", "-R", "65534:65534", d.Dir)
	d.Start()
	p := newPlace(t, &appliance{Daemon: d, t: t}, "files")
	p.put("key", "from S3\n")
	harness.Run(t, "nsenter", "--mount", "--target", fmt.Sprint(d.PID()), "sh", "-c", asNobody+"cp "+p.path("key")+" "+p.path("copy"))
	p.objectIs("copy", "from S3\n")
}
