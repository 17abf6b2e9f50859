package harness

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

// ClientPort returns the lines for Options.Grid with which a single appliance serves clients on loopback.
func ClientPort(t testing.TB) string {
	return fmt.Sprintf("node = \"single\"\nlisten = %q\n", FreeAddress(t))
}

// MountClient is `basalt mount` with a folder of its own, running or not. Its fields count at its next start.
type MountClient struct {
	Process
	Dir, StateDir string
	Mount         string // the folder in which it shows the buckets
	Token         string // may be empty once it has been admitted
	Flags         []string
	Enter         []string // put before the command
}

// NewMountClient starts nothing. When the test ends, a client that is running is stopped and must exit 0.
func NewMountClient(t testing.TB, token string, flags ...string) *MountClient {
	t.Helper()
	dir := Folder(t)
	c := &MountClient{
		Process: Process{t: t, kind: "client", logFile: dir + "/log"},
		Dir:     dir, StateDir: dir + "/state", Mount: dir + "/mnt", Token: token, Flags: flags,
	}
	t.Cleanup(func() {
		defer c.judgeLog()
		if t.Failed() && c.Running() {
			c.Kill() // it may be frozen, or wait for a head
		}
		c.end()
	})
	return c
}

// MountToken returns a token for a client of a tenant.
func (d *Daemon) MountToken(tenant string) string {
	d.t.Helper()
	return strings.TrimSpace(d.Run("grid", "token", "--mount", tenant))
}

// StartClient mounts the main tenant through a new client. The daemon needs a ClientPort.
func (d *Daemon) StartClient(flags ...string) *MountClient {
	d.t.Helper()
	c := NewMountClient(d.t, d.MountToken(MainAccount().Name), flags...)
	c.Start()
	return c
}

func (c *MountClient) argv() []string {
	return slices.Concat(c.Enter, []string{Binary(), "mount"}, strings.Fields(c.Token), []string{c.Mount, "--state-dir", c.StateDir}, c.Flags)
}

// Launch runs `basalt mount`, and doesn't wait.
func (c *MountClient) Launch() {
	c.t.Helper()
	c.launch(c.Dir, nil, c.argv())
}

// Try runs `basalt mount` to its end, for a test that expects a refusal.
func (c *MountClient) Try() Result {
	c.t.Helper()
	return Exec(c.t, c.Dir, nil, c.argv()...)
}

// Start is Launch and AwaitMount.
func (c *MountClient) Start() {
	c.t.Helper()
	c.Launch()
	c.AwaitMount()
}

// AwaitMount waits until the process that was last launched has mounted.
func (c *MountClient) AwaitMount() {
	c.t.Helper()
	Eventually(c.t, "the client to mount", func() bool {
		if !c.Running() {
			c.t.Fatalf("the client ended before it mounted: %s", c.ending())
		}
		return strings.Contains(c.Log()[c.last.logOffset:], "msg=mounted")
	})
}

// Mounted reports whether the kernel has a mount at a path, be it live or dead.
func Mounted(t testing.TB, path string) bool {
	t.Helper()
	table, err := os.ReadFile("/proc/self/mounts")
	Must(t, err)
	return strings.Contains(string(table), " "+path+" ")
}
