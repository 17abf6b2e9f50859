package clients_test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestOpenFilesLocksAndNamesOutlastTheAppliance(t *testing.T) {
	d, bucket := start(t, harness.Options{})
	harness.Must(t, bucket.Put("replaced", harness.Noise(1, 300<<10)))
	p := harness.StartProgram(t, d.StartClient().Mount+"/files")
	other := harness.StartProgram(t, d.StartClient().Mount+"/files")
	p.Expect(`os.makedirs("a/b"); os.chdir("a/b"); here = os.getcwd(); RW = os.O_RDWR | os.O_CREAT`, "ok")
	p.Expect(`unlinked = os.open("unlinked", RW); os.write(unlinked, b"kept"); os.unlink("unlinked")`, "ok")
	p.Expect(`unnamed = os.open(".", os.O_TMPFILE | os.O_RDWR); os.write(unnamed, b"later")`, "5")
	p.Expect(`replaced = os.open("../../replaced", os.O_RDONLY); old = os.read(replaced, 1 << 20); len(old)`, fmt.Sprint(300<<10))
	p.Expect(`moved = os.open("moved", RW); fcntl.flock(moved, fcntl.LOCK_EX); fcntl.lockf(moved, fcntl.LOCK_EX, 5, 10)`, "ok")
	harness.Must(t, bucket.Put("replaced", []byte("new")))
	other.Expect(`os.rename("a/b/moved", "elsewhere"); moved = os.open("elsewhere", os.O_RDWR)`, "ok")

	for round, end := range []func(){d.Kill, d.Stop} {
		p.Expect(`os.write(moved, b"one "); before = os.fstat(moved)`, "ok")
		end()
		p.Begin(`os.pread(unlinked, 10, 0) if os.fsync(unlinked) is None else None`)
		d.Start()
		if got := p.Await(); got != "kept" {
			t.Fatalf("the unlinked file holds %q", got)
		}
		p.Expect(`after = os.fstat(moved); (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)`, "True")
		p.Expect(`os.pread(replaced, 1 << 20, 0) == old and os.getcwd() == here`, "True")
		other.Expect(`fcntl.flock(moved, fcntl.LOCK_SH | fcntl.LOCK_NB)`, "EAGAIN")
		other.Expect(`fcntl.lockf(moved, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 14)`, "EAGAIN")
		other.Expect(`os.pread(moved, 100, 0)`, strings.TrimSpace(strings.Repeat("one ", round+1)))
		if _, err := bucket.Get("elsewhere"); harness.ErrorCode(err) != "NoSuchKey" {
			t.Fatalf("S3 sees a file that is being written: %v", err)
		}
	}
	p.Expect(`os.link(f"/proc/self/fd/{unnamed}", "named", src_dir_fd=moved, follow_symlinks=True); os.close(moved)`, "ok")
	other.Expect(`fcntl.flock(moved, fcntl.LOCK_EX)`, "ok")
	expectObject(t, bucket, "a/b/named", "later")
	expectObject(t, bucket, "elsewhere", "one one ")
	p.Kill()
	other.Kill()
}

func TestAClientThatWasAwayForLongerThanItsGraceFailsLoudly(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true, Drives: 3, Grid: harness.ClientPort(t) + "mount_lease = '2s'\nmount_grace = '8s'\n"})
	bucket := harness.NewBucket(t, d.Client(), "files")
	for _, key := range []string{"lock", "counter", "read", "cached"} {
		harness.Must(t, bucket.Put(key, []byte("old")))
	}
	c := d.StartClient()
	away, local := harness.StartProgram(t, c.Mount+"/files"), harness.StartProgram(t, d.Mount+"/files")
	away.Expect(`read = os.open("read", os.O_RDONLY); written = os.open("written", os.O_CREAT | os.O_RDWR); os.write(written, b"early")`, "5")
	away.Expect(`lock = os.open("lock", os.O_RDWR); fcntl.flock(lock, fcntl.LOCK_EX); open("counter").read() + open("cached").read()`, "oldold")

	c.Signal(syscall.SIGSTOP)
	harness.Must(t, bucket.Put("cached", []byte("newer"))) // returns when the lease has run out
	local.Expect(`lock = os.open("lock", os.O_RDWR); fcntl.flock(lock, fcntl.LOCK_EX); os.write(lock, b"new"); os.close(lock)`, "ok")
	local.Expect(`f = open("counter", "w"); f.write("new"); f.close()`, "ok")
	away.Begin(`os.write(lock, b"bad")`)
	c.Signal(syscall.SIGCONT)
	if got := away.Await(); got != "EIO" {
		t.Fatalf("a write under the lost lock: got %s", got)
	}
	for _, lost := range []string{`os.write(written, b"bad")`, `os.fsync(written)`, `os.pread(lock, 3, 0)`, `open("counter", "w")`, `os.unlink("counter")`} {
		away.Expect(lost, "EIO")
	}
	away.Expect(`os.read(read, 10).decode() + open("cached").read() + open("lock").read()`, "oldnewernew")
	away.Expect(`f = open("fresh", "w"); f.write("text"); f.close()`, "ok")
	for key, want := range map[string]string{"lock": "new", "counter": "new", "written": "early", "fresh": "text"} {
		expectObject(t, bucket, key, want)
	}
	away.Expect(`os.close(lock)`, "EIO")
	harness.Eventually(t, "the counter to be writable once the lost lock is closed", func() bool {
		away.Begin(`open("counter", "w").close()`)
		return away.Await() == "ok"
	})
	away.Kill()
	local.Kill()
}

func TestAProgramThatWaitsForTheApplianceCanBeKilled(t *testing.T) {
	d, _ := start(t, harness.Options{})
	p := harness.StartProgram(t, d.StartClient().Mount+"/files")
	p.Expect(`f = os.open("file", os.O_CREAT | os.O_WRONLY)`, "ok")
	d.Kill()
	p.Begin(`os.write(f, b"text")`)
	harness.Eventually(t, "the program to wait", func() bool {
		call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", p.PID()))
		return strings.HasPrefix(string(call), fmt.Sprint(syscall.SYS_WRITE, " "))
	})
	p.Kill()
	d.Start()
}

func TestWhatOneMachineHasDoneAnotherSeesAtOnce(t *testing.T) {
	d, _ := start(t, harness.Options{})
	one, two := harness.StartProgram(t, d.StartClient().Mount+"/files"), harness.StartProgram(t, d.StartClient().Mount+"/files")
	for round := range 30 {
		text := strings.Repeat(fmt.Sprint(round), 40-round)
		two.Expect(`open("dir/file")`, "ENOENT")
		one.Expect(`os.mkdir("dir"); f = open("dir/file", "w"); f.write("first"); f.close()`, "ok")
		two.Expect(`open("dir/file").read()`, "first")
		one.Expect(`f = open("dir/file", "w"); f.write("`+text+`"); f.close()`, "ok")
		two.Expect(`os.stat("dir/file").st_size`, fmt.Sprint(len(text)))
		two.Expect(`kept = os.open("dir/file", os.O_RDONLY); os.read(kept, 100)`, text)
		one.Expect(`f = os.open("dir/file", os.O_WRONLY); fcntl.lockf(f, fcntl.LOCK_EX); os.write(f, b"#"); fcntl.lockf(f, fcntl.LOCK_UN)`, "ok")
		two.Expect(`fcntl.lockf(kept, fcntl.LOCK_SH); seen = os.pread(kept, 100, 0); os.close(kept); seen`, "#"+text[1:])
		one.Expect(fmt.Sprintf(`os.close(f); os.rename("dir", "done%d")`, round), "ok")
		one, two = two, one
	}
	one.Kill()
	two.Kill()
}
