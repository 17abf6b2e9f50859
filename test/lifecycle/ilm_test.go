package lifecycle_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

const shortDay = "[ilm]\nday = \"200ms\"\n"

func simulate(t *testing.T, d *harness.Daemon, args ...string) (s api.Simulation) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(d.Run(append([]string{"ilm", "simulate", "--json"}, args...)...)), &s))
	return s
}

func awaitTiered(t *testing.T, b harness.Bucket, key string) {
	t.Helper()
	harness.Eventually(t, key+" is in the cloud pool", func() bool { return head(t, b, key).StorageClass == types.StorageClassGlacier })
}

func TestTheManualsRulesMoveTierAndExpireObjects(t *testing.T) {
	t.Parallel()
	cloud := harness.Start(t, harness.Options{})
	copies := versioned(t, harness.NewBucket(t, cloud.Client(), "basalt-archive"))
	rules := examples(t, "lifecycle.md", "toml", append(keysOfMain("ARCHIVEKEY", "archive-secret"), "https://s3.example.com", cloud.URL)...)[0]
	d := harness.Start(t, harness.Options{Mount: true, Extra: rules})
	media, logs := harness.NewBucket(t, d.Client(), "media"), harness.NewBucket(t, d.Client(), "logs")
	configure(t, d, "/logs?lifecycle", examples(t, "lifecycle.md", "xml")[0])
	film := harness.Noise(1, 3<<20+17)
	harness.Must(t, media.Put("film.mkv", film))
	for _, key := range []string{"tmp/a", "reports/b", "kept"} {
		harness.Must(t, logs.Put(key, film[:2000]))
	}
	harness.Contains(t, aws.ToString(head(t, logs, "tmp/a").Expiration), `rule-id="scratch"`)
	var steps []string
	for _, step := range simulate(t, d, "media/film.mkv").Steps {
		steps = append(steps, fmt.Sprint(step.Action, " ", step.Placement, " ", step.Due))
	}
	if want := []string{"place standard, copies: 3 true", "place cold, 2+2 false", "place cloud pool archive false", "delete  false"}; !slices.Equal(steps, want) {
		t.Errorf("the steps are %q", steps)
	}

	// With the cloud pool down, expiry goes on and the objects stay readable.
	cloud.Stop()
	d.Options.Extra = shortDay + rules
	d.WriteConfig()
	d.Try("reload").Expect(t, 2, `"video" would delete 1 stored versions (3 MiB)`, "--confirm-deletion")
	d.Run("reload", "--confirm-deletion")
	harness.Eventually(t, "tmp/a expires and the outage shows", func() bool {
		return slices.Equal(keys(t, logs), []string{"kept", "reports/b"}) &&
			slices.ContainsFunc(d.Status().Jobs, func(j api.Job) bool { return strings.Contains(j.Error, "archive") })
	})
	d.Kill()
	cloud.Start()
	d.Start()
	awaitTiered(t, media, "film.mkv")
	awaitTiered(t, logs, "reports/b")

	part, err := media.Client.GetObject(t.Context(), &s3.GetObjectInput{Bucket: &media.Name, Key: new("film.mkv"), Range: new("bytes=65530-200000")})
	harness.Must(t, err)
	ranged, err := io.ReadAll(part.Body)
	harness.Must(t, err)
	whole, err := media.Get("film.mkv")
	harness.Must(t, err)
	path := filepath.Join(d.Mount, "media", "film.mkv")
	mounted, err := os.ReadFile(path)
	harness.Must(t, err)
	if !bytes.Equal(ranged, film[65530:200001]) || !bytes.Equal(whole, film) || !bytes.Equal(mounted, film) {
		t.Error("the bytes that came back differ")
	}
	harness.Eventually(t, "each version has one copy", func() bool { return len(versions(t, copies).Versions) == 2 })

	// A change through the mount keeps the rest of the bytes, and ends the old copy.
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	harness.Must(t, err)
	_, err = file.WriteAt([]byte("edit"), 100)
	harness.Must(t, err)
	harness.Must(t, file.Close())
	copy(film[100:], "edit")
	if whole, err = media.Get("film.mkv"); !bytes.Equal(whole, film) {
		t.Errorf("after an edit there are %d other bytes: %v", len(whole), err)
	}
	harness.Must(t, media.Delete("film.mkv"))
	harness.Must(t, logs.Delete("reports/b"))
	harness.Eventually(t, "the copies go with their versions", func() bool {
		all := versions(t, copies)
		return len(all.Versions)+len(all.DeleteMarkers) == 0
	})
}

func TestAnArchivedObjectIsRestoredBeforeItIsRead(t *testing.T) {
	t.Parallel()
	vault := newArchive(t)
	d := harness.Start(t, harness.Options{Extra: shortDay + fmt.Sprintf(`
		[[ilm.cloud_pool]]
		name = "vault"
		url = %q
		bucket = "vault"
		storage_class = "DEEP_ARCHIVE"
		[[ilm.rule]]
		name = "all"
		key_prefix = "old"
		placement = [{ cloud_pool = "vault" }]`, vault.URL)})
	b := harness.NewBucket(t, d.Client(), "bucket")
	data := bytes.Repeat([]byte("a plain text "), 20_000)
	harness.Must(t, b.Put("old", data))
	harness.Must(t, b.Put("local", data))
	awaitTiered(t, b, "old")
	restore := func(key string, want int, code string) {
		t.Helper()
		status, answer := send(t, d, http.MethodPost, "/bucket/"+key+"?restore", "<RestoreRequest><Days>2</Days></RestoreRequest>")
		if status != want || !strings.Contains(answer, code) {
			t.Fatalf("restoring %s: %d %s", key, status, answer)
		}
	}

	if _, err := b.Get("old"); harness.ErrorCode(err) != "InvalidObjectState" {
		t.Fatalf("reading an archived object: %v", err)
	}
	restore("local", http.StatusForbidden, "InvalidObjectState")
	restore("old", http.StatusAccepted, "")
	restore("old", http.StatusConflict, "RestoreAlreadyInProgress")
	harness.Contains(t, aws.ToString(head(t, b, "old").Restore), `ongoing-request="true"`)
	vault.locked(func() { vault.restore = `ongoing-request="false", expiry-date="Fri, 21 Dec 2040 00:00:00 GMT"` })
	restore("old", http.StatusOK, "")
	if got, err := b.Get("old"); !bytes.Equal(got, data) {
		t.Fatalf("the restored object has %d bytes: %v", len(got), err)
	}

	vault.locked(func() {
		if bytes.Contains(vault.object, []byte("plain text")) {
			t.Error("the cloud pool sees the plain text")
		}
		vault.object[100_000] ^= 1
	})
	if got, err := b.Get("old"); err == nil || !bytes.HasPrefix(data, got) {
		t.Errorf("a damaged copy gave %d bytes and %v", len(got), err)
	}
}

func TestPlacementsThatTheDrivesCannotGiveAreRefused(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	for placement, cause := range map[string]string{
		`code = "6+2"`:                  `needs 8 drives of the class "standard", which has 6`,
		`copies = 2`:                    "allow_less_protection",
		`class = "fast"`:                `no [[pool.class]] named "fast"`,
		`class = "globbed"`:             `needs 3 drives of the class "globbed", which has 0`,
		`cloud_pool = "far"`:            `no [[ilm.cloud_pool]] named "far"`,
		`code = "four"`:                 "is not a code",
		`delete = true, after_days = 0`: "at least 1",
	} {
		d.Options.Extra = "[[pool.class]]\nname = \"globbed\"\ndrives = [\"g*.img\"]\n[[ilm.rule]]\nname = \"r\"\nplacement = [{ " + placement + " }]"
		d.WriteConfig()
		d.Try("config", "check").Expect(t, 2, cause)
	}
}
