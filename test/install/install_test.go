// Package install tests the three ways to get Basalt running: from a clone, by `make install` and as a package.
package install

import (
	"bufio"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/test/harness"
)

// clone commits the working tree to a new repository, and clones that by its URL.
func clone(t *testing.T) string {
	folder := harness.Folder(t)
	origin := []string{"git", "--git-dir=" + folder + "/origin.git", "--work-tree=../..", "-c", "user.name=test", "-c", "user.email=test@localhost"}
	for _, step := range []string{"init --quiet", "add --all", "commit --quiet --no-verify --no-gpg-sign --message=all"} {
		harness.Run(t, append(origin, strings.Fields(step)...)...)
	}
	harness.Run(t, "git", "clone", "--quiet", "file://"+folder+"/origin.git", folder+"/basalt")
	return folder + "/basalt"
}

// runMake has no time limit but the test's: it may have to compile everything.
func runMake(t *testing.T, checkout string, args ...string) {
	t.Helper()
	if output, err := exec.Command("make", append([]string{"-C", checkout}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("make %v: %v\n%s", args, err, output)
	}
}

// try starts a daemon without a configuration, and stores through each side what it reads through the other.
func try(t *testing.T, folder string, argv ...string) {
	t.Helper()
	if _, err := os.Stat(config.SystemFile); err == nil {
		t.Fatalf("this test would serve %s", config.SystemFile)
	}
	var log strings.Builder
	daemon := exec.Command(argv[0], argv[1:]...)
	daemon.Dir, daemon.Stderr, daemon.Env = folder, &log, append(os.Environ(), config.EnvironmentVariable+"=")
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	output, err := daemon.StdoutPipe()
	harness.Must(t, err)
	harness.Must(t, daemon.Start())
	defer func() {
		_ = syscall.Kill(-daemon.Process.Pid, syscall.SIGINT) // as Ctrl-C does
		if _ = daemon.Wait(); !strings.Contains(log.String(), "msg=stopped") {
			t.Errorf("the daemon didn't stop cleanly:\n%s", &log)
		}
	}()
	welcome := ""
	for lines := bufio.NewScanner(output); !strings.Contains(welcome, "first-steps.md") && lines.Scan(); {
		welcome += lines.Text() + "\n"
	}

	file := filepath.Join(folder, config.LocalFile)
	c, err := config.Load(file)
	harness.Must(t, err)
	keys, mount := c.Tenants[0].Credentials, string(c.Mounts[0].Path)
	harness.Contains(t, welcome, "http://"+string(c.S3.Listen), mount, config.LocalFile)
	for _, address := range []config.Address{c.S3.Listen, c.Admin.Listen} {
		if host, _, _ := net.SplitHostPort(string(address)); !net.ParseIP(host).IsLoopback() {
			t.Errorf("a trial listens on %s", address)
		}
	}
	if mode := harness.Run(t, "stat", "--format=%a", file); mode != "600\n" || strings.Contains(welcome, string(keys.SecretKey)) || strings.Contains(welcome, string(c.Admin.Token)) {
		t.Errorf("a secret is printed, or its file has the mode %s", mode)
	}
	var image syscall.Stat_t
	if harness.Must(t, syscall.Stat(string(c.Pool.Drives[0]), &image)); image.Blocks*512 > image.Size/50 {
		t.Errorf("an image takes %d bytes", image.Blocks*512)
	}

	bucket := harness.NewBucket(t, harness.NewClient(t, "http://"+string(c.S3.Listen), keys.AccessKey, string(keys.SecretKey)), "photos")
	harness.Must(t, bucket.Put("in/s3", []byte("an object")))
	harness.Must(t, os.WriteFile(mount+"/photos/in/mount", []byte("a file"), 0o644))
	object, err := bucket.Get("in/mount")
	if file := harness.Run(t, "cat", mount+"/photos/in/s3"); file != "an object" || string(object) != "a file" {
		t.Fatalf("the mount has %q and S3 has %q: %v", file, object, err)
	}
}

func TestACloneRunsInstallsAndPackages(t *testing.T) {
	checkout, prefix, root := clone(t), harness.Folder(t), harness.Folder(t)
	try(t, checkout, "make", "run")
	runMake(t, checkout, "install", "PREFIX="+prefix)
	runMake(t, checkout, "deb", "ARCHES="+runtime.GOARCH)
	if changes := harness.Run(t, "git", "-C", checkout, "status", "--short"); changes != "" {
		t.Errorf("the checkout has changed:\n%s", changes)
	}
	checkGoInstall(t, checkout)
	packages, _ := filepath.Glob(checkout + "/dist/*.deb")
	harness.Must(t, os.MkdirAll(root+"/var/lib/dpkg", 0o755))
	harness.Contains(t, harness.Run(t, "dpkg", "--root="+root, "--log="+root+"/log", "--force-script-chrootless", "--install", strings.Join(packages, "")), "To begin")
	harness.Must(t, os.RemoveAll(checkout))

	for _, installed := range []string{prefix, root + "/usr"} {
		try(t, harness.Folder(t), installed+"/bin/basalt", "serve")
		harness.Contains(t, harness.Run(t, "zcat", installed+"/share/man/man8/basalt.8.gz"), ".TH BASALT 8", "basalt drive replace")
		harness.Contains(t, harness.Run(t, "cat", installed+"/lib/udev/rules.d/69-basalt.rules"), "/bin/basalt drive identify")
	}
	checkUnit(t, prefix+"/lib/systemd/system/basalt.service")
	checkUnit(t, prefix+"/lib/systemd/system/basalt-mount@.service")
	harness.Contains(t, harness.Run(t, "readlink", root+"/usr/sbin/mount.fuse.basalt"), "/usr/bin/basalt")
	checkSample(t, prefix)
}

// checkGoInstall requires that a binary built without the Makefile names its release and its commit.
func checkGoInstall(t *testing.T, checkout string) {
	folder := harness.Folder(t)
	install := exec.Command("go", "install", "-trimpath", "-buildvcs=true", "./daemon/cmd/basalt")
	install.Dir, install.Env = checkout, append(os.Environ(), "GOBIN="+folder, "CGO_ENABLED=0")
	if output, err := install.CombinedOutput(); err != nil {
		t.Fatalf("go install: %v\n%s", err, output)
	}
	release := strings.Fields(harness.Run(t, checkout+"/bin/basalt", "version"))[1]
	commit := strings.TrimSpace(harness.Run(t, "git", "-C", checkout, "rev-parse", "--short=12", "HEAD"))
	harness.Contains(t, harness.Run(t, folder+"/basalt", "version"), "basalt "+release+"+", commit)
}

func checkUnit(t *testing.T, unit string) {
	if verdict := harness.Exec(t, "", nil, "systemd-analyze", "verify", "--man=no", unit); verdict.Exit != 0 || strings.Contains(verdict.Stderr, "basalt") {
		t.Errorf("systemd-analyze says %+v", verdict)
	}
	// systemd.exec(5) lists the options that give a service its own mount namespace.
	hiding := regexp.MustCompile(`(?m)^(Private\w+|Protect(System|Home|Kernel\w+|ControlGroups|Proc)|\w+Paths|ProcSubset|Root\w+|Mount\w+|DynamicUser|TemporaryFileSystem)=`)
	if option := hiding.FindString(harness.Run(t, "cat", unit)); option != "" {
		t.Errorf("%s would hide the mounts from the host", option)
	}
}

// checkSample requires that the sample is valid as it is, and with every setting that is commented out filled in.
func checkSample(t *testing.T, prefix string) {
	sample := prefix + "/share/doc/basalt/etc/basalt.toml"
	harness.Run(t, prefix+"/bin/basalt", "config", "check", "--config", sample)
	full := regexp.MustCompile(`(?m)^#([a-z\[])`).ReplaceAllString(harness.Run(t, "cat", sample), "$1")
	for key := "AKEYOFENOUGHLETTERS"; strings.Contains(full, `""`); key += "X" {
		full = strings.Replace(full, `""`, `"`+key+`"`, 1)
	}
	harness.Must(t, os.WriteFile(sample, []byte(full), 0o600))
	harness.Run(t, prefix+"/bin/basalt", "config", "check", "--config", sample)
}
