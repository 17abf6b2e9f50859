package console

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/chromedp/chromedp"
	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
	"github.com/basaltstore/basalt/test/harness"
)

// A bucket's name can't hold markup, so a tenant's and a drive's stand in for it.
const (
	markup       = `<img src=x onerror="throw 1">`
	markupFolder = `<script>throw 2<\script> & #?%20+/`
	markupModel  = `<i id=injected>disk</i>`
	markupTenant = `<b id=injected>team</b>`
)

func TestTheConsoleCanBeWorkedByKeyboard(t *testing.T) {
	d := harness.New(t, harness.Options{Admin: true})
	d.Options.Loop = true
	d.Drives[0] = d.NewDrive("slotted.img")
	number, _ := sysfs.NumberOf(d.Drives[0])
	const slot, ups = "class/enclosure/0:0:9:0/1", "class/power_supply/ups/"
	root := sysfstest.New(t, sysfstest.Files{
		fmt.Sprintf("dev/block/%d:%d", number.Major, number.Minor): "-> block/sda",
		"block/sda/device/enclosure_device:1":                      "-> " + slot, "block/sda/device/model": markupModel,
		slot + "/fault": "0", slot + "/locate": "0", ups + "type": "UPS",
	})
	d.Options.Extra = fmt.Sprintf("quota = '1GiB'\n[[tenant.endpoint]]\nurn = 'urn:site:webhook:::events'\nurl = %q\n"+
		"[[tenant]]\nname = %q\nid = '33333333333333333333'\n[hardware]\nsysfs = %q\nsmartctl = 'false'", d.AdminURL, markupTenant, root)
	d.WriteConfig()
	d.Run("init")
	d.Start()
	bucket := harness.NewBucket(t, d.Client(), "photos")
	_, err := bucket.Client.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: &bucket.Name, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	harness.Must(t, err)
	for _, object := range [][2]string{
		{markupFolder + markup, "first"}, {markupFolder + markup, "<script>throw 3</script>"},
		{"gone", "soon"}, {"gpj.\u202eexe", ""}, {strings.Repeat("long", 200), ""},
	} {
		harness.Must(t, bucket.Put(object[0], []byte(object[1])))
	}
	harness.Must(t, bucket.Delete("gone"))
	var puts errgroup.Group
	for i := range 210 {
		puts.Go(func() error { return bucket.Put(fmt.Sprintf("many/%03d.jpg", i), harness.Noise(1, 20_000)) })
	}
	harness.Must(t, puts.Wait())

	p := openPage(t, d.AdminURL)
	p.sees("Sign in")
	p.screenshot("sign-in")
	p.do(chromedp.KeyEvent("wrong\r"))
	p.sees("refused this token")
	p.do(chromedp.KeyEvent(harness.AdminToken + "\r"))
	p.sees("Healthy", "Nothing to do.", "6 of 6 up", "215 objects", "No health data", "of 1\u00a0GiB", markupTenant, markupModel, "urn:site:webhook:::events")
	harness.Eventually(t, "a chart", func() bool { return evaluate[bool](p, `document.querySelector(".line").getBBox().height > 0`) })
	p.screenshot("overview")
	p.fitsAPhone("overview")

	p.press("Locate " + filepath.Base(d.Drives[0]))
	if p.sees("Light off"); root.Text(slot+"/locate") != "1" {
		t.Error("the light is off")
	}

	sysfstest.Write(t, root, sysfstest.Files{ups + "status": "Discharging"})
	p.sees("Needs attention", "on battery")
	p.press("Scrub now")
	p.sees("scrub paused", " left")
	p.screenshot("paused")
	sysfstest.Write(t, root, sysfstest.Files{ups + "status": "Full"})
	p.sees("0 repaired, 0 beyond repair")
	if focused := evaluate[string](p, "document.activeElement.id"); focused != "scrub" {
		t.Errorf("a refresh moved the focus to %q", focused)
	}
	background := func() string { return evaluate[string](p, "getComputedStyle(document.body).backgroundColor") }
	light := background()
	if p.press("Dark theme"); background() == light {
		t.Error("the theme didn't change")
	}

	d.Run("drive", "offline", d.Drives[1])
	p.sees("Degraded", "basalt drive online", "5 of 6 up")
	p.screenshot("degraded")
	p.press("Replace d2.img")
	p.do(chromedp.KeyEvent(d.Drives[0] + "\r"))
	harness.Eventually(t, "a refusal", func() bool { return evaluate[string](p, `document.getElementById("replace-error").textContent`) != "" })
	p.screenshot("replace")
	p.do(chromedp.SetValue(chromedp.CSS("#replace-path"), d.Dir+"/"+markup), chromedp.KeyEvent("\r"))
	p.sees("is taking over", "Healthy", "6 of 6 up", markup)

	p.press("photos")
	p.sees("delete marker", `gpj.\u202eexe`, markupFolder)
	p.screenshot("bucket")
	p.fitsAPhone("bucket")
	p.press("many/")
	p.sees("199.jpg")
	p.do(chromedp.Click(chromedp.CSS(".more")))
	p.sees("209.jpg")
	if rows := evaluate[int](p, `document.querySelectorAll("tbody tr").length`); rows != 210 {
		t.Errorf("two pages have %d rows", rows)
	}
	p.do(chromedp.Click(chromedp.CSS(".path a:nth-of-type(2)")))
	p.sees(markupFolder)
	p.press(markupFolder)
	p.sees(markup, "older")
	p.press("Download " + markup)
	harness.Eventually(t, "the download", func() bool {
		saved, _ := filepath.Glob(p.downloads + "/*img*")
		body, _ := os.ReadFile(strings.Join(saved, ""))
		return string(body) == "<script>throw 3</script>"
	})
	if evaluate[bool](p, `document.querySelector("main img, main script, #injected") !== null`) {
		t.Error("a name became markup")
	}

	d.Stop()
	p.sees("the daemon doesn't answer")
	p.press("Sign out")
	if text := evaluate[string](p, "document.body.innerText + JSON.stringify(sessionStorage)"); strings.Contains(text, "photos") || strings.Contains(text, harness.AdminToken) {
		t.Errorf("signing out left behind:\n%s", text)
	}
}
