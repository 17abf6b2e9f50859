package mount_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// requests returns how many the kernel sends to the mount while a script runs.
func (p place) requests(script string) int {
	p.t.Helper()
	count := func() int {
		n, found := p.daemon.Metric("basalt_mount_requests_total")
		equal(p.t, "whether requests are counted", found, true)
		return int(n)
	}
	before := count()
	p.sh(script)
	return count() - before
}

func TestSmallFilesTakeFewRoundTrips(t *testing.T) {
	const files, slack = 200, 50
	p, local := newPlace(t, launch(t, harness.Options{Admin: true}), "files"), t.TempDir()
	p.must(os.Mkdir(local+"/unpacked", 0o755))
	for n := range files {
		p.must(os.WriteFile(fmt.Sprint(local, "/unpacked/", n), []byte("text"), 0o644))
		p.put(fmt.Sprint("put/", n), "text")
	}
	p.sh("tar -cf " + local + "/tar -C " + local + " unpacked")
	for _, step := range []struct {
		script      string
		least, most int // for each file
	}{
		// GETATTR, LOOKUP, CREATE, WRITE, three SETATTR, two GETXATTR, FLUSH and RELEASE.
		{"tar -xf " + local + "/tar", 4, 11},
		{"ls -l put", 0, 1}, // its ACL, or its list of attributes
		{"stat put/*", 0, 0},
		{"cat put/*", 4, 5}, // OPEN, READ, FLUSH and RELEASE, and a GETATTR if the file is looked at again
	} {
		if got := p.requests(step.script); got < step.least*files-slack || got > step.most*files+slack {
			t.Errorf("%s: %d requests for %d files, want %d to %d for each", step.script, got, files, step.least, step.most)
		}
	}
}

func TestASecurityLabelIsKeptButNoneIsPromised(t *testing.T) {
	p := start(t, "")
	p.write("file", "")
	_, err := unix.Getxattr(p.path("file"), "security.selinux", nil)
	p.fails(err, unix.EOPNOTSUPP)
	p.must(unix.Setxattr(p.path("file"), "security.selinux", []byte("label"), 0))
	equal(t, "the label", p.xattr("file", "security.selinux"), "label")
}
