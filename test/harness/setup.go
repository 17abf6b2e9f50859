package harness

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Account is a tenant and its root's keys.
type Account struct{ Name, ID, AccessKey, SecretKey string }

// MainAccount is the tenant that the mount and Client belong to.
func MainAccount() Account {
	return Account{"main", "11111111111111111111", "MAINROOTKEY", "main-root-secret"}
}

// OtherAccount is a second tenant.
func OtherAccount() Account {
	return Account{"other", "22222222222222222222", "OTHERROOTKEY", "other-root-secret"}
}

// AdminToken opens the admin listener.
const AdminToken = "a-token-for-the-tests"

// Options describes an appliance. The zero value is S3 on a 4+2 pool of six 256 MiB images.
type Options struct {
	Drives   int // 0: six
	DriveMiB int // 0: 256

	Loop  bool // use loop devices
	Mount bool // mount the main tenant at Daemon.Mount
	TLS   bool // serve Daemon.TLSURL too
	Admin bool // serve Daemon.AdminURL

	// Pool and S3 are more lines for those sections. Extra ends the file, straight after the
	// main tenant's keys: it can add to that tenant, and then open any other section.
	Pool, S3, Extra string

	Grid      string // the lines of [grid], without which there is no such section
	NoTenants bool   // the file ends before the tenants and Extra

	Wrap    []string // put before the serve command
	Enter   []string // put before every command, and before Wrap
	Env     []string // for the daemon and the commands
	NoCheck bool     // the test leaves the pool damaged on purpose
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Folder returns a temporary folder that any user can enter, with a path short enough for sockets.
func Folder(t testing.TB) string {
	t.Helper()
	folder, err := os.MkdirTemp("", "basalt-")
	Must(t, err)
	t.Cleanup(func() {
		releaseMounts(t, folder)
		Must(t, os.RemoveAll(folder))
	})
	Must(t, os.Chmod(folder, 0o755))
	return folder
}

func releaseMounts(t testing.TB, folder string) {
	table, err := os.ReadFile("/proc/self/mounts")
	Must(t, err)
	for line := range strings.Lines(string(table)) {
		if point := strings.Fields(line)[1]; strings.HasPrefix(point, folder+"/") {
			Run(t, "umount", "--lazy", point)
		}
	}
}

// NewDrive returns the path of one more blank drive: a loop device, or a sparse image.
// It is not added to Drives.
func (d *Daemon) NewDrive(name string) string {
	d.t.Helper()
	image := filepath.Join(d.Dir, name)
	Must(d.t, os.WriteFile(image, nil, 0o600))
	Must(d.t, os.Truncate(image, int64(d.Options.DriveMiB)<<20))
	if !d.Options.Loop {
		return image
	}
	device := strings.TrimSpace(Run(d.t, "losetup", "--find", "--show", "--direct-io=on", image))
	d.images = append(d.images, image)
	return device
}

// detachLoops goes by image: a device that the test detached may be someone else's by now.
func (d *Daemon) detachLoops() {
	for _, image := range d.images {
		for device := range strings.FieldsSeq(Run(d.t, "losetup", "--noheadings", "--output=NAME", "--associated", image)) {
			Run(d.t, "losetup", "--detach", device)
		}
	}
}

// WriteConfig writes the configuration again, from Options and Drives as they are now.
func (d *Daemon) WriteConfig() {
	d.t.Helper()
	drives, err := json.Marshal(d.Drives)
	Must(d.t, err)
	var text strings.Builder
	fmt.Fprintf(&text, "state_dir = %q\n[pool]\ndrives = %s\nimage_size = \"%dMiB\"\n%s\n",
		d.StateDir, drives, d.Options.DriveMiB, d.Options.Pool)
	fmt.Fprintf(&text, "[s3]\nlisten = %q\n", strings.TrimPrefix(d.URL, "http://"))
	if d.Options.TLS {
		fmt.Fprintf(&text, "tls_listen = %q\n", strings.TrimPrefix(d.TLSURL, "https://"))
	}
	fmt.Fprintln(&text, d.Options.S3)
	if d.Options.Admin {
		fmt.Fprintf(&text, "[admin]\nlisten = %q\ntoken = %q\n", strings.TrimPrefix(d.AdminURL, "http://"), AdminToken)
	}
	if d.Options.Mount {
		fmt.Fprintf(&text, "[[mount]]\npath = %q\ntenant = \"main\"\nallow_other = true\n", d.Mount)
	}
	if d.Options.Grid != "" {
		fmt.Fprintf(&text, "[grid]\n%s\n", d.Options.Grid)
	}
	if !d.Options.NoTenants {
		for _, a := range []Account{OtherAccount(), MainAccount()} {
			fmt.Fprintf(&text, "[[tenant]]\nname = %q\nid = %q\nemail = \"%s@example.com\"\naccess_key = %q\nsecret_key = %q\n",
				a.Name, a.ID, a.Name, a.AccessKey, a.SecretKey)
		}
		fmt.Fprintln(&text, d.Options.Extra)
	}
	Must(d.t, os.WriteFile(d.Config, []byte(text.String()), 0o600))
}

// New writes a configuration, and neither formats nor starts anything. When the test ends,
// the daemon is stopped and must exit 0, and a pool that has been served must pass `basalt check`.
func New(t testing.TB, options Options) *Daemon {
	t.Helper()
	options.Drives, options.DriveMiB = cmp.Or(options.Drives, 6), cmp.Or(options.DriveMiB, 256)
	dir := Folder(t)
	d := &Daemon{
		Process: Process{t: t, kind: "daemon", logFile: dir + "/log"}, Options: options, Dir: dir,
		Config: dir + "/basalt.toml", StateDir: dir + "/state", Mount: dir + "/mnt",
		URL: "http://" + FreeAddress(t), TLSURL: "https://" + FreeAddress(t), AdminURL: "http://" + FreeAddress(t),
	}
	t.Cleanup(d.detachLoops)
	t.Cleanup(d.finish)
	for i := range options.Drives {
		name := fmt.Sprintf("d%d.img", i+1)
		if options.Loop {
			d.Drives = append(d.Drives, d.NewDrive(name))
		} else {
			d.Drives = append(d.Drives, filepath.Join(dir, name))
		}
	}
	d.WriteConfig()
	return d
}

// Start is New, `basalt init` and (*Daemon).Start.
func Start(t testing.TB, options Options) *Daemon {
	t.Helper()
	d := New(t, options)
	d.Run("init")
	d.Start()
	return d
}
