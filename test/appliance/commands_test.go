// Package appliance tests the built binary as its admin meets it: commands, the admin listener and the hardware.
package appliance

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func TestMistakesGetTheirExitStatusAndACause(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	for line, want := range map[string]struct {
		exit int
		says string
	}{
		"stauts":                        {2, "status"},
		"drive lst":                     {2, "basalt drive list"},
		"drive add":                     {2, "--help"},
		"status --jsn":                  {2, "--jsn"},
		"drive firmware d1.img true":    {2, "then --"},
		"drive firmware d1.img -- nope": {2, "nope"},
		"status --config absent.toml":   {2, "absent.toml"},
		"key create":                    {2, "encryption.key_file"},
		"key replace":                   {2, "encryption.key_file"},
		"completion bsah":               {2, "basalt completion bash"},
		"status":                        {1, "not running"},
		"serve":                         {1, "basalt init"},
		"check":                         {1, "basalt init"},
		"drive identify basalt.toml":    {1, "basalt.toml"},
		"init --dry-run":                {0, "Nothing was changed"},
		"config check":                  {0, "6 drives with parity 2"},
		"__complete drive rep":          {0, "replace"},
		"completion bash":               {0, "__start_basalt"},
	} {
		t.Run(line, func(t *testing.T) { d.Try(strings.Fields(line)...).Expect(t, want.exit, want.says) })
	}
	d.Drives = []string{"absent-*"}
	d.WriteConfig()
	d.Try("config", "check").Expect(t, 0, "Warning: pool.drives matches 0 drives")
	d.Options.Pool = "partiy = 1"
	d.WriteConfig()
	d.Try("config", "check").Expect(t, 2, "basalt.toml:5", "pool.parity")
}

func TestStatusIsASummaryThatEndsWithTheNextStep(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true})
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("text", bytes.Repeat([]byte("basalt "), 1<<20)))
	text := d.Run("status")
	if harness.Contains(t, text, "6 drives, parity 2", "1 object, 7 MiB, compressed", d.URL, d.Mount); !strings.HasSuffix(text, "Next: Nothing to do.\n") {
		t.Fatal(text)
	}
	harness.Contains(t, d.Run("drive", "identify", d.Drives[2]), "BASALT_POOL="+d.Status().PoolID, "BASALT_DRIVE="+d.Drive(d.Drives[2]).ID)
	harness.Contains(t, harness.Exec(t, d.Dir, []string{"BASALT_CONFIG=" + d.Config}, harness.Binary(), "__complete", "drive", "remove", "").Stdout, d.Drives[5])
	d.Try("serve").Expect(t, 1, "another basalt")

	harness.Run(t, "umount", d.Mount)
	harness.Eventually(t, "the mount to be reported", func() bool { return strings.Contains(d.Status().Next, "basalt reload") })
	d.Run("reload")
	harness.Run(t, "test", "-f", d.Mount+"/bucket/text")
}

func TestAMountThatFailsLeavesS3Serving(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Mount: true})
	harness.Must(t, os.WriteFile(d.Mount, nil, 0o600))
	d.Run("init")
	d.Start()
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("key", nil))
	harness.Contains(t, d.Run("status"), d.Mount+" is down")
}

func TestAReloadDropsNoRequestAndNamesWhatNeedsARestart(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Start()
	user := harness.Bucket{Client: d.ClientFor("NEWKEY", "new-secret"), Name: "load"}
	d.Options.Extra = "[[tenant.group]]\nname = 'readers'\npolicy = 'read-only'\n" +
		"[[tenant.user]]\nname = 'new'\ngroups = ['readers']\naccess_key = 'NEWKEY'\nsecret_key = 'new-secret'"
	d.Options.Pool = "memory = '1GiB'\ncompression = 'small'"
	d.WriteConfig()
	d.Try("reload").Expect(t, 0, "need a restart: pool.memory\n")

	d.Options.Extra = "colour = 'grey'"
	d.WriteConfig()
	d.Try("reload").Expect(t, 2, "kept the old configuration", "colour")
	_, err := user.Keys()
	harness.Must(t, err)

	d.Options.Extra = ""
	d.WriteConfig()
	d.Signal(syscall.SIGHUP)
	harness.Eventually(t, "the key to be revoked", func() bool {
		_, err := user.Keys()
		return harness.ErrorCode(err) == "InvalidAccessKeyId"
	})
	load.Await(20)
	harness.Must(t, load.Stop())
	load.Verify()
	if log := d.Log(); strings.Contains(log, "new-secret") || strings.Contains(log, harness.MainAccount().SecretKey) {
		t.Error("a secret was logged")
	}
}

func TestAStopFinishesTheRequestsUnderWay(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true})
	bucket, body := harness.NewBucket(t, d.Client(), "bucket"), harness.Noise(1, 40<<20)
	harness.Must(t, bucket.Put("large", body))
	object, err := bucket.Client.GetObject(t.Context(), &s3.GetObjectInput{Bucket: &bucket.Name, Key: new("large")})
	harness.Must(t, err)
	defer object.Body.Close()

	d.Signal(syscall.SIGTERM)
	harness.Eventually(t, "the listener to close", func() bool { return !harness.Serves(d.URL) })
	var got bytes.Buffer
	_, err = got.ReadFrom(object.Body)
	if exit := d.Wait(); err != nil || !bytes.Equal(got.Bytes(), body) || exit != 0 {
		t.Fatalf("read %d bytes, %v; the daemon exited %d", got.Len(), err, exit)
	}
	if entries, err := os.ReadDir(d.Mount); len(entries) > 0 || err != nil {
		t.Fatalf("the mount is still there: %v", err)
	}
}

func TestTheAdminListenerWantsTheTokenForAllButHealth(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Admin: true})
	manual, err := os.ReadFile("../../docs/admin.md")
	harness.Must(t, err)
	routes := regexp.MustCompile("`((?:GET|POST) /(?:api/[a-z0-9/]+|metrics))`").FindAllStringSubmatch(string(manual), -1)
	if len(routes) < 15 {
		t.Fatalf("the manual has %d routes", len(routes))
	}
	for _, route := range routes {
		for _, token := range []string{"", harness.AdminToken + "x"} {
			if status, _ := d.Admin(route[1], token, ""); status != 401 {
				t.Errorf("%s gave %d with the token %q", route[1], status, token)
			}
		}
		if status, answer := d.Admin(route[1], harness.AdminToken, "{}"); status >= 500 || status != 200 && !json.Valid([]byte(answer)) {
			t.Errorf("%s gave %d: %s", route[1], status, answer)
		}
	}
	for _, c := range []struct {
		route, body string
		want        int
	}{
		{"GET /api/v1/absent", "", 404}, {"GET /api/v1/reload", "", 405}, {"POST /api/v1/status", "", 405},
		{api.RouteReload, "{} {}", 400}, {api.RouteDriveRemove, "{}", 400},
		{api.RouteDriveAdd, fmt.Sprintf(`{"path": %q}`, d.Drives[0]), 409},
		{api.RouteDriveAdd, fmt.Sprintf(`{"path": %q}`, d.Config), 409},
		{api.RouteDriveAdd, fmt.Sprintf(`{"path": %q}`, d.Dir), 409},
	} {
		if status, answer := d.Admin(c.route, harness.AdminToken, c.body); status != c.want || !strings.HasPrefix(answer, `{"error":`) {
			t.Errorf("%+v gave %d: %s", c, status, answer)
		}
	}
	for route, want := range map[string]int{api.RouteHealth: 200, api.RouteReady: 200, "GET /": 200, "GET /debug/pprof/": 404, "GET /download/x": 403} {
		if status, _ := d.Admin(route, "", ""); status != want {
			t.Errorf("%s gave %d, not %d", route, status, want)
		}
	}
}

func TestTheAdminListenerSpeaksTLS(t *testing.T) {
	t.Parallel()
	address := harness.FreeAddress(t)
	d := harness.Start(t, harness.Options{Extra: fmt.Sprintf("[admin]\ntls_listen = %q\ntoken = %q", address, harness.AdminToken)})
	d.AdminURL = "https://" + address
	if value, _ := d.Metric("basalt_pool_health", `health="ok"`); value != 1 {
		t.Fatalf("the health is %v", value)
	}
}
