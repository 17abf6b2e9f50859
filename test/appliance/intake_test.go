package appliance

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
	"github.com/basaltstore/basalt/test/harness"
)

func TestAFileFullOfDataIsErasedOnlyByForce(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	noise, archive := d.Dir+"/noise", d.Dir+"/backup.tar"
	harness.Must(t, os.WriteFile(noise, slices.Concat(make([]byte, 15<<20), harness.Noise(1, 100), make([]byte, 15<<20)), 0o600))
	harness.Run(t, "tar", "-C", d.Dir, "-cf", archive, "noise")
	before := harness.Run(t, "cksum", noise, archive)
	d.Drives = append(d.Drives, noise)
	d.WriteConfig()
	d.Try("init").Expect(t, 1, noise+" holds data", "--force")
	d.Drives, d.Options.Pool = d.Drives[:6], "spares = ['noise']"
	d.WriteConfig()
	d.Run("init")
	d.Start()
	awaitAdvice(t, d, "The spare "+noise+" won't be used: it holds data")
	for file, holds := range map[string]string{noise: "holds data", archive: "holds a tar archive"} {
		d.Try("drive", "add", file).Expect(t, 1, holds, "--force")
		d.Try("drive", "replace", "d1.img", file).Expect(t, 1, holds, "--force")
	}
	if after := harness.Run(t, "cksum", noise, archive); after != before {
		t.Fatal("a file was changed")
	}
	d.Run("drive", "add", noise, "--force")
	awaitAdvice(t, d, "Nothing to do.")
}

func TestADriveThatIsRemovedIsMissedUntilItIsBack(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load")).Run(20)
	d.Run("drive", "remove", "d2.img", "--wait")
	harness.Contains(t, d.Status().Next, "has 5 drives to count on, and the configuration lists 6", d.Drives[1])
	d.Run("drive", "add", "d2.img", "--wait")
	awaitAdvice(t, d, "Nothing to do.")
}

func TestThePartitionsOfAnErasedDriveLeaveTheKernel(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Loop: true, Drives: 3, DriveMiB: 64})
	added := d.NewDrive("added.img")
	for _, device := range []string{d.Drives[0], added} {
		harness.Run(t, "addpart", device, "7", "2048", "20480")
		defer harness.Exec(t, "", nil, "delpart", device, "7") // the kernel would keep it for the device's next user
	}
	partitions := func(device string) int {
		found, err := filepath.Glob("/sys/class/block/" + filepath.Base(device) + "/*/partition")
		harness.Must(t, err)
		return len(found)
	}
	d.Run("init")
	if partitions(d.Drives[0]) != 0 || partitions(added) != 1 {
		t.Fatal("init left a partition, or took another drive's")
	}
	d.Start()
	if d.Run("drive", "add", added); partitions(added) != 0 {
		t.Fatal("drive add left a partition")
	}
}

func TestAMemberIsNoSpareUnderAnyName(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Pool: "spares = ['bay*', 'd*.img']"})
	d.Run("drive", "add", "unlisted.img")
	for i, member := range []string{d.Drives[0], d.Drives[0], "unlisted.img", "unlisted.img"} {
		harness.Must(t, os.Symlink(member, fmt.Sprint(d.Dir, "/bay", i)))
	}
	d.Restart()
	if s := d.Status(); len(s.Spares)+len(s.UnfitSpares) > 0 || s.Health != api.HealthOK || len(s.Drives) != 7 || strings.Contains(d.Log(), "not used") {
		t.Fatalf("the status is %+v", s)
	}
}

// smartDrives makes the devices look like SAS drives, and returns a function that sets what one says of its health.
func smartDrives(t *testing.T, d *harness.Daemon, devices []string) (say func(device, status string)) {
	files := sysfstest.Files{}
	for _, device := range devices {
		number, _ := sysfs.NumberOf(device)
		name := filepath.Base(device)
		files[fmt.Sprintf("dev/block/%d:%d", number.Major, number.Minor)] = "-> block/" + name
		files["block/"+name+"/size"] = fmt.Sprint(d.Options.DriveMiB << 20 / 512)
		files["block/"+name+"/device/model"], files[name] = "Example", `{"smart_status":{"passed":true}}`
	}
	root := sysfstest.New(t, files)
	script := fmt.Appendf(nil, "#!/bin/sh\nfor device; do :; done\ncat '%s'/\"$(basename \"$(realpath \"$device\")\")\"\n", root)
	harness.Must(t, os.WriteFile(d.Dir+"/smartctl", script, 0o700))
	d.Options.Extra = recordEvents + fmt.Sprintf("[hardware]\nsysfs = %q\nsmartctl = '%s/smartctl'\nhealth_interval = '1s'\ndrain_failing = true", root, d.Dir)
	d.WriteConfig()
	return func(device, status string) {
		sysfstest.Write(t, root, sysfstest.Files{filepath.Base(device): `{"smart_status":` + status + "}"})
	}
}

func TestAHotDriveStaysAndAFailingOneNeverReturnsAsASpare(t *testing.T) {
	t.Parallel()
	const good, hot, failing = `{"passed":true}`, `{"passed":false,"scsi":{"asc":11,"ascq":1}}`, `{"passed":false,"scsi":{"asc":93,"ascq":0}}`
	d := harness.New(t, harness.Options{Loop: true, DriveMiB: 64, Admin: true, Pool: "spares = ['bay*']"})
	devices, sick := d.Drives, d.NewDrive("sick.img")
	bay := func(i int) string { return fmt.Sprint(d.Dir, "/bay", i) }
	for i, device := range devices {
		harness.Must(t, os.Symlink(device, bay(i)))
	}
	d.Drives = []string{d.Dir + "/bay[0-5]"}
	say := smartDrives(t, d, append(devices, sick))
	d.Run("init")
	d.Start()
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Run(10)

	say(devices[0], hot)
	awaitEvent(t, d, event.DriveWarning, bay(0), "online")
	harness.Contains(t, d.Run("status"), "Next: "+bay(0)+" gives a warning: its temperature")
	wantMetric(t, d, 1, "basalt_drive_warning", bay(0))
	wantMetric(t, d, 0, "basalt_drive_failing", bay(0))

	first := d.Drive(bay(0))
	say(devices[0], failing)
	awaitEvent(t, d, event.DriveRemoved, bay(0), "")
	say(devices[0], good) // a drive may take its prediction back
	d.Restart()
	harness.Contains(t, d.Status().Next, "from 6 drives to 5", bay(0))
	wantMetric(t, d, 1, "basalt_pool_shrunk")

	say(sick, failing)
	harness.Must(t, os.Symlink(sick, bay(9)))
	say(devices[1], failing)
	awaitEvent(t, d, event.DriveRemoved, bay(1), "")
	harness.Eventually(t, "three unfit spares", func() bool { return len(d.Status().UnfitSpares) == 3 })
	if s := d.Status(); len(s.Drives) != 4 || len(s.Spares) != 0 || d.Drive(bay(0)).ID != "" || d.Drive(bay(9)).ID != "" {
		t.Fatalf("the status is %+v", s)
	}

	d.Run("drive", "add", d.NewDrive("new.img"), "--wait")
	if short := d.Status().Shortages; len(short) != 1 || short[0].DrainedID != first.ID {
		t.Fatalf("the shortages are %+v", short)
	}
	d.Run("drive", "remove", first.ShortID())
	d.Restart()
	wantMetric(t, d, 0, "basalt_pool_shrunk")
	load.Verify()
}
