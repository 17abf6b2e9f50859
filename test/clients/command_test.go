package clients_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestAClientMountsAgainWithoutANewToken(t *testing.T) {
	d, bucket := start(t, harness.Options{})
	c := d.StartClient()
	harness.Must(t, os.WriteFile(c.Mount+"/files/new", []byte("from afar"), 0o644))
	expectObject(t, bucket, "new", "from afar")
	c.Stop()
	expectNoMount(t, c.Mount)
	harness.NewMountClient(t, c.Token).Try().Expect(t, 1, "already been used")

	c.Start()
	c.Try().Expect(t, 1, "has a mount there already")
	c.Kill()
	c.Token = ""
	c.Start()
	expectFile(t, c.Mount+"/files/new", "from afar")
	harness.Run(t, "umount", c.Mount)
	if status := c.Wait(); status != 0 {
		t.Fatalf("after umount, the client exited %d", status)
	}
	expectNoMount(t, c.Mount)
	if clients := d.Status().Clients; len(clients) != 1 {
		t.Errorf("the clients are %+v", clients)
	}
}

func TestAClientWaitsForAnApplianceThatIsDown(t *testing.T) {
	d, _ := start(t, harness.Options{})
	admitted, newcomer := d.StartClient(), harness.NewMountClient(t, d.MountToken("main"))
	admitted.Stop()
	d.Stop()
	admitted.Launch()
	newcomer.Launch()
	harness.Eventually(t, "the client to say why it waits", func() bool { return strings.Contains(admitted.Log(), "connection refused") })
	admitted.Stop()
	admitted.Launch()

	// The drives hold the authority and the clients.
	harness.Must(t, os.RemoveAll(d.StateDir))
	d.Start()
	for _, c := range []*harness.MountClient{admitted, newcomer} {
		c.AwaitMount()
		expectFile(t, c.Mount+"/files/key", "text")
	}
}

func TestTheFlagsOfAMount(t *testing.T) {
	d, _ := start(t, harness.Options{})
	other := harness.OtherAccount()
	harness.NewBucket(t, d.ClientFor(other.AccessKey, other.SecretKey), "foreign")
	c := harness.NewMountClient(t, "")
	tokenFile := c.Dir + "/token"
	c.Try().Expect(t, 2, "has not been admitted", "grid token --mount")
	harness.Must(t, os.WriteFile(tokenFile, []byte(d.MountToken("main")+"\n"), 0o600))
	for flags, words := range map[string]string{
		"--name No!": "can't be a client's name", "--file-mode 999": "not a mode", "--bucket A": "--bucket", "--uid -1": "uid",
		"--state-dir " + c.Mount + "/state": "under the mount", "--token-file " + d.Config: "malformed",
	} {
		c.Flags = strings.Fields(flags)
		c.Try().Expect(t, 2, words)
	}
	c.Flags = []string{"--token-file", tokenFile, "--bucket", "foreign"}
	c.Try().Expect(t, 1, "has no bucket")

	harness.Must(t, os.Remove(tokenFile))
	c.Flags = strings.Fields("--bucket files --read-only --uid 12 --gid 34 --file-mode 0440 --dir-mode 550 --token-file " + tokenFile)
	c.Start()
	expectFile(t, c.Mount+"/key", "text")
	harness.Contains(t, harness.Run(t, "stat", "-c", "%a %u %g", c.Mount, c.Mount+"/key"), "550 12 34\n440 12 34")
	if err := os.WriteFile(c.Mount+"/new", nil, 0o644); !errors.Is(err, unix.EROFS) {
		t.Errorf("a write gave %v", err)
	}
	harness.Exec(t, "", nil, "setpriv", "--reuid=12", "--regid=34", "--clear-groups", "ls", c.Mount).Expect(t, 2, "Permission denied")
}

func TestARevokedClientIsShutOutForGood(t *testing.T) {
	d, bucket := start(t, harness.Options{Mount: true, Admin: true})
	c := d.StartClient("--name", "laptop")
	file, err := os.OpenFile(c.Mount+"/files/key", os.O_RDWR, 0)
	harness.Must(t, err)
	defer file.Close()
	harness.Must(t, unix.Flock(int(file.Fd()), unix.LOCK_EX))

	status := d.Status()
	if len(status.Clients) != 1 || len(status.Clients[0].Sessions) != 1 || status.Grid != nil {
		t.Fatalf("the status is %+v", status)
	}
	if s := status.Clients[0].Sessions[0]; s.Path != c.Mount || s.Tenant != "main" || s.OpenFiles != 1 || s.Locks != 1 {
		t.Errorf("the session is %+v", s)
	}
	harness.Contains(t, d.Run("status")+d.Run("client", "list"), "laptop", c.Mount)
	for _, name := range []string{"basalt_mount_clients", "basalt_mount_sessions"} {
		if count, _ := d.Metric(name); count != 1 {
			t.Errorf("%s is %v", name, count)
		}
	}

	d.Try("client", "revoke", "desktop").Expect(t, 1, "no client named")
	d.Run("client", "revoke", "laptop")
	harness.Run(t, "flock", "--nonblock", d.Mount+"/files/key", "true")
	if _, err := file.WriteString("late"); err == nil && file.Sync() == nil {
		t.Error("the revoked client wrote")
	}
	expectObject(t, bucket, "key", "text")
	c.Kill()
	d.Kill()
	d.Start()
	c.Try().Expect(t, 1, "revoked")

	c.Token = d.MountToken("main")
	c.Start()
	expectFile(t, c.Mount+"/files/key", "text")
}

func TestTheClientsOfARemovedTenantAreShutOut(t *testing.T) {
	d, _ := start(t, harness.Options{Extra: "[[tenant]]\nname = 'guest'\nid = '33333333333333333333'\naccess_key = 'GUESTROOTKEY'\nsecret_key = 'guest-root-secret'\n"})
	for _, tenant := range []string{"nobody", ""} {
		d.Try("grid", "token", "--mount", tenant).Expect(t, 1, "no tenant is named")
	}
	c := harness.NewMountClient(t, d.MountToken("guest"))
	c.Start()
	harness.Must(t, os.Mkdir(c.Mount+"/own", 0o755))
	if listed := harness.Run(t, "ls", c.Mount); listed != "own\n" {
		t.Errorf("the guest sees %q", listed)
	}
	d.Options.Extra = ""
	d.Reload()
	if clients := d.Status().Clients; len(clients) != 1 || len(clients[0].Sessions) > 0 {
		t.Errorf("the clients are %+v", clients)
	}
	if err := os.WriteFile(c.Mount+"/own/file", nil, 0o644); err == nil {
		t.Error("the guest wrote")
	}
	c.Kill()
	c.Try().Expect(t, 1, "has been removed")
}

func TestOnlyAMachineWithAPortAndFormat2HasClients(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Drives: 4, DriveMiB: 96, Pool: "parity = 1", Extra: "[encryption]\nkey_file = 'master.key'\n", NoCheck: true})
	harness.Run(t, "tar", "-xf", "../format/testdata/pool-1.tar.zst", "-C", d.Dir)
	d.Start()
	d.Try("grid", "token", "--mount", "main").Expect(t, 1, "give its file a [grid] section")
	d.Options.Grid = harness.ClientPort(t)
	d.WriteConfig()
	harness.Contains(t, d.Run("reload"), "grid")
	d.Restart()
	d.Try("grid", "token", "--mount", "main").Expect(t, 1, "run `basalt upgrade`")
	d.Try("grid", "token").Expect(t, 1, "not a node of a grid")
	d.Run("upgrade")
	harness.Contains(t, harness.Run(t, "ls", d.StartClient().Mount), "history")
}
