package s3

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// overBoth runs a client's test on one appliance, over HTTP and over TLS. Each run has a bucket's name to use.
func overBoth(t *testing.T, options harness.Options, test func(t *testing.T, d *harness.Daemon, url, bucket string)) {
	t.Parallel()
	options.TLS = true
	d := harness.Start(t, options)
	t.Run("HTTP", func(t *testing.T) { test(t, d, d.URL, "over-http") })
	t.Run("TLS", func(t *testing.T) { test(t, d, d.TLSURL, "over-tls") })
}

// workspace is a home folder for a command-line client, with a tree of files in "src".
type workspace struct {
	t       *testing.T
	folder  string
	env     []string
	command []string
}

func newWorkspace(t *testing.T, command ...string) *workspace {
	w := &workspace{t: t, folder: harness.Folder(t), command: command}
	account := harness.MainAccount()
	w.env = []string{
		"HOME=" + w.folder, "XDG_CONFIG_HOME=", "XDG_CACHE_HOME=", "LC_ALL=C.UTF-8", "NO_PROXY=*", "no_proxy=*",
		"AWS_ACCESS_KEY_ID=" + account.AccessKey, "AWS_SECRET_ACCESS_KEY=" + account.SecretKey,
		"AWS_SESSION_TOKEN=", "AWS_CA_BUNDLE=", "AWS_EC2_METADATA_DISABLED=true",
	}
	w.write("empty", "")
	w.write("large.bin", noise(1, 11*mib))
	for i, name := range []string{"dir/a b+c%20&d.txt", "dir-2/ü😀", "dir.b/x", "dir/deep/er/y", "q?=#"} {
		w.write(name, strings.Repeat(name, 1+i*4000))
	}
	return w
}

func (w *workspace) write(name, text string) {
	path := filepath.Join(w.folder, "src", name)
	harness.Must(w.t, os.MkdirAll(filepath.Dir(path), 0o755))
	harness.Must(w.t, os.WriteFile(path, []byte(text), 0o644))
}

// change alters one file of the tree and removes another.
func (w *workspace) change() {
	w.write("dir.b/x", "changed")
	harness.Must(w.t, os.RemoveAll(w.folder+"/src/dir/deep"))
}

func (w *workspace) run(args ...string) string {
	w.t.Helper()
	result := harness.Exec(w.t, w.folder, w.env, append(w.command, args...)...)
	if result.Exit != 0 {
		w.t.Fatalf("%s %s exited %d:\n%s%s", w.command[0], strings.Join(args, " "), result.Exit, result.Stdout, result.Stderr)
	}
	return result.Stdout + result.Stderr
}

func (w *workspace) matches(copied string) {
	w.t.Helper()
	harness.Run(w.t, "diff", "-r", w.folder+"/src", w.folder+"/"+copied)
}

func TestRclone(t *testing.T) {
	overBoth(t, harness.Options{}, func(t *testing.T, d *harness.Daemon, url, bucket string) {
		account := harness.MainAccount()
		w := newWorkspace(t, "rclone", "--s3-provider=Other", "--s3-endpoint="+url, "--ca-cert="+d.CertificateFile(),
			"--s3-access-key-id="+account.AccessKey, "--s3-secret-access-key="+account.SecretKey,
			"--s3-upload-cutoff=5M", "--s3-copy-cutoff=5M", "--retries=1", "--low-level-retries=1")
		remote := ":s3:" + bucket
		w.run("sync", "src", remote+"/a")
		w.change()
		w.run("sync", "src", remote+"/a")
		w.run("move", remote+"/a", remote+"/b")
		harness.Contains(t, w.run("check", "src", remote+"/b"), "0 differences found", "6 matching files")
		w.run("sync", remote+"/b", "back")
		w.matches("back")
		w.run("purge", remote)
		newCaller(t, d).do("GET /"+bucket, "").is(404, "NoSuchBucket")
	})
}

func TestS3cmd(t *testing.T) {
	overBoth(t, harness.Options{}, func(t *testing.T, d *harness.Daemon, url, bucket string) {
		w, account := newWorkspace(t, "s3cmd"), harness.MainAccount()
		scheme, host, _ := strings.Cut(url, "://")
		// It has no region, so it signs for "US" until it has learnt better.
		config := fmt.Sprintf("[default]\naccess_key = %s\nsecret_key = %s\nhost_base = %s\nhost_bucket = %[3]s\nuse_https = %v\n"+
			"ca_certs_file = %s\nmultipart_chunk_size_mb = 5\n", account.AccessKey, account.SecretKey, host, scheme == "https", d.CertificateFile())
		harness.Must(t, os.WriteFile(w.folder+"/.s3cfg", []byte(config), 0o600))
		remote := "s3://" + bucket
		w.run("mb", remote)
		w.run("sync", "src/", remote+"/")
		w.change()
		w.run("sync", "--delete-removed", "--signature-v2", "src/", remote+"/")
		harness.Contains(t, w.run("info", remote+"/dir.b/x"), fmt.Sprintf("%x", rawSum("MD5", "changed")), "FULL_CONTROL")
		w.run("sync", remote+"/", "back/")
		w.matches("back")
		w.run("rb", "--recursive", "--force", remote)
		newCaller(t, d).do("GET /"+bucket, "").is(404, "NoSuchBucket")
	})
}

func TestRestic(t *testing.T) {
	overBoth(t, harness.Options{}, func(t *testing.T, d *harness.Daemon, url, bucket string) {
		w := newWorkspace(t, "restic", "--repo=s3:"+url+"/"+bucket, "--cacert="+d.CertificateFile(), "--no-cache")
		w.env = append(w.env, "RESTIC_PASSWORD=password")
		w.run("init")
		w.run("backup", "src")
		w.change()
		w.run("backup", "src")
		harness.Contains(t, w.run("forget", "--keep-last=1", "--prune", "--max-unused=0"), "remove 1 snapshots", "repacking packs")
		harness.Contains(t, w.run("check", "--read-data"), "no errors were found")
		w.run("restore", "latest", "--target=back")
		w.matches("back/src")
	})
}
