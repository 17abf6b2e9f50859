package appliance

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
	"github.com/basaltstore/basalt/test/harness"
)

const recordEvents = "[[hook]]\ncommand = ['tee', '-a', 'events']\n"

// awaitEvent waits until a hook has been told of something, about a drive unless path is empty.
func awaitEvent(t *testing.T, d *harness.Daemon, kind event.Kind, path, state string) (found event.Event) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint("the event ", kind, " ", path, " ", state), func() bool {
		lines, _ := os.ReadFile(d.Dir + "/events")
		for line := range strings.Lines(string(lines)) {
			found = event.Event{}
			if json.Unmarshal([]byte(line), &found) == nil && found.Kind == kind && strings.Contains(found.State, state) && (path == "" || found.Drive.Path == path) {
				return true
			}
		}
		return false
	})
	return found
}

// unplug empties a loop device under its user: every request fails, and the kernel sends a uevent.
func unplug(t *testing.T, device, image string) {
	t.Helper()
	harness.Must(t, os.Truncate(image, 0))
	harness.Run(t, "losetup", "--set-capacity", device)
}

func TestALoopDeviceThatBreaksUnderLoadIsFaultedReportedAndRebuilt(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Loop: true, Admin: true, Pool: "spares = ['spare*']", Extra: recordEvents})
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Start()
	load.Await(60)
	broken := d.Drive(d.Drives[2])
	unplug(t, broken.Path, d.Dir+"/d3.img")

	if told := awaitEvent(t, d, event.DriveDown, broken.Path, "faulted"); told.Drive.ID != broken.ID || told.Pool != d.Status().PoolID || !told.Bad {
		t.Errorf("the hook was told %+v", told)
	}
	awaitEvent(t, d, event.PoolHealth, "", "degraded")
	if up, found := d.Metric("basalt_drive_up", broken.ID); up != 0 || !found {
		t.Errorf("basalt_drive_up is %v, found %v", up, found)
	}
	load.Await(20)

	harness.Must(t, os.WriteFile(d.Dir+"/spare0", harness.Noise(1, 40<<20), 0o600))
	harness.Eventually(t, "a spare with data to be refused", func() bool { return strings.Contains(d.Log(), "it holds data") })
	spare := d.Dir + "/spare1"
	harness.Must(t, os.Symlink(d.NewDrive("blank.img"), spare))
	awaitEvent(t, d, event.DriveAdded, spare, "")
	awaitEvent(t, d, event.DriveRemoved, broken.Path, "")
	awaitEvent(t, d, event.PoolHealth, "", "ok")
	harness.Must(t, load.Stop())

	// The rebuild is real if two more can go. They are idle, so only the kernel can tell.
	unplug(t, d.Drives[0], d.Dir+"/d1.img")
	unplug(t, d.Drives[1], d.Dir+"/d2.img")
	awaitEvent(t, d, event.DriveDown, d.Drives[0], "")
	awaitEvent(t, d, event.DriveDown, d.Drives[1], "")
	load.Verify()
}

func TestAPulledMemberRejoinsUnderAnotherName(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Loop: true, Extra: recordEvents})
	device, first, second := d.Drives[0], d.Dir+"/bay1", d.Dir+"/bay2"
	harness.Must(t, os.Symlink(device, first))
	d.Drives[0] = d.Dir + "/bay*"
	d.WriteConfig()
	d.Run("init")
	d.Start()
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Run(30)
	other := d.NewDrive("other.img")
	harness.Run(t, "dd", "if="+d.Dir+"/d1.img", "of="+other, "bs=1M", "conv=sparse,fsync")
	unplug(t, device, d.Dir+"/d1.img")
	pulled := awaitEvent(t, d, event.DriveDown, first, "faulted")
	load.Run(30)

	harness.Must(t, os.Symlink(other, second))
	if back := awaitEvent(t, d, event.DriveUp, second, ""); back.Drive.ID != pulled.Drive.ID {
		t.Errorf("%+v came back as %+v", pulled.Drive, back.Drive)
	}
	d.AwaitHealth(api.HealthOK)
	load.Verify()
}

func TestASpareMendsAPoolThatIsTooSmallToBeWritten(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Drives: 3, Pool: "spares = ['spare.img']"})
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Run(20)
	d.Stop()
	harness.Must(t, os.Remove(d.Drives[0]))
	d.Launch()
	harness.Eventually(t, "the status", func() bool { return strings.Contains(d.Try("status").Stdout, "read-only") })
	d.NewDrive("spare.img")
	d.AwaitHealth(api.HealthOK)
	load.Run(20)
	load.Verify()
}

func TestAFirmwareUpdateNeedsRedundancyAndEndsVerified(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Pool: "spares = ['spare.img']", Extra: recordEvents})
	spare := d.NewDrive("spare.img")
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Start()
	load.Await(30)
	d.Try("drive", "firmware", "d1.img", "--", "sh", "-c", `flock -n "$BASALT_DRIVE" "$0" drive list --config basalt.toml`, harness.Binary()).
		Expect(t, 0, "offline", d.Drives[0]+" is back and verified")
	awaitEvent(t, d, event.DriveOffline, d.Drives[0], "offline")
	awaitEvent(t, d, event.DriveUp, d.Drives[0], "")

	d.Try("drive", "firmware", "d2.img", "--", "false").Expect(t, 1, "stays out of service")
	d.Try("drive", "firmware", "d3.img", "--", "touch", "ran").Expect(t, 1, "degraded")
	if _, err := os.Stat(d.Dir + "/ran"); err == nil {
		t.Error("an updater ran while the pool was degraded")
	}
	harness.Contains(t, d.Status().Next, "basalt drive online")
	harness.Must(t, os.Symlink("d2.img", d.Dir+"/alias"))
	d.Run("drive", "online", "alias")
	d.AwaitHealth(api.HealthOK)
	if spares := d.Status().Spares; !slices.Equal(spares, []string{spare}) {
		t.Errorf("the unused spares are %v", spares)
	}
	harness.Must(t, load.Stop())
	load.Verify()
}

func TestADriveThatPredictsItsFailureIsLitAndDrained(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Loop: true, Admin: true})
	number, _ := sysfs.NumberOf(d.Drives[0])
	const slot = "class/enclosure/0:0:9:0/Slot 01"
	root := sysfstest.New(t, sysfstest.Files{
		fmt.Sprintf("dev/block/%d:%d", number.Major, number.Minor): "-> block/sda",
		"block/sda/device/enclosure_device:Slot 01":                "-> " + slot,
		slot + "/fault": "0", slot + "/locate": "0",
		"smart": `{"model_name":"Example","serial_number":"S1","smart_status":{"passed":true},"temperature":{"current":34}}`,
	})
	harness.Must(t, os.WriteFile(d.Dir+"/smartctl", fmt.Appendf(nil, "#!/bin/sh\ncat '%s/smart'\n", root), 0o700))
	d.Options.Extra = recordEvents + fmt.Sprintf("[hardware]\nsysfs = %q\nsmartctl = '%s/smartctl'\nhealth_interval = '1s'\n", root, d.Dir)
	d.WriteConfig()
	d.Run("init")
	d.Start()
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Run(40)
	harness.Eventually(t, "the temperature", func() bool {
		celsius, _ := d.Metric("basalt_drive_temperature_celsius")
		return celsius == 34
	})
	if _, found := d.Metric("basalt_drive_failing", d.Drive(d.Drives[1]).ID); found || d.Drive(d.Drives[1]).Hardware != nil {
		t.Error("a loop device has a health")
	}
	d.Try("drive", "locate", d.Drives[1]).Expect(t, 1, "no light")
	d.Try("drive", "locate", d.Drives[0]).Expect(t, 0, "Slot 01")
	if root.Text(slot+"/locate") != "1" || root.Text(slot+"/fault") != "0" {
		t.Error("the wrong light is on")
	}

	sysfstest.Write(t, root, sysfstest.Files{"smart": `{"serial_number":"S1","smart_status":{"passed":false}}`})
	if told := awaitEvent(t, d, event.DriveFailing, d.Drives[0], "online"); told.Drive.Serial != "S1" {
		t.Errorf("the hook was told %+v", told.Drive)
	}
	harness.Eventually(t, "the fault light", func() bool { return root.Text(slot+"/fault") == "1" })
	harness.Contains(t, d.Status().Next, "predicts its failure")

	d.Options.Extra += "drain_failing = true"
	d.Reload()
	awaitEvent(t, d, event.DriveRemoved, d.Drives[0], "")
	load.Verify()
}

func TestOnBatteryWritesAreSavedAndJobsPausedAndThenTheDaemonStops(t *testing.T) {
	t.Parallel()
	const ups = "class/power_supply/ups/"
	root := sysfstest.New(t, sysfstest.Files{})
	d := harness.Start(t, harness.Options{Mount: true, Extra: recordEvents + fmt.Sprintf("[hardware]\nsysfs = %q", root)})
	if machine := d.Status().Machine; machine.Power.Level != "absent" || machine.Temperature.Level != "absent" {
		t.Fatalf("without sensors the machine is %+v", machine)
	}
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("key", harness.Noise(1, 1<<20)))
	file, err := os.Create(d.Mount + "/bucket/open")
	harness.Must(t, err)
	defer file.Close()
	_, err = file.WriteString("never synced")
	harness.Must(t, err)

	sysfstest.Write(t, root, sysfstest.Files{ups + "type": "UPS", ups + "status": "Discharging", ups + "capacity": "60"})
	harness.Eventually(t, "the warning", func() bool { return d.Status().Machine.Power.Detail == "on battery, 60% left" })
	d.Kill()
	d.Start()
	harness.Contains(t, harness.Run(t, "cat", d.Mount+"/bucket/open"), "never synced")

	harness.Eventually(t, "the warning", func() bool { return d.Status().Machine.Power.Alarmed() })
	d.Run("scrub")
	harness.Eventually(t, "a paused scrub", func() bool { jobs := d.Status().Jobs; return len(jobs) == 1 && jobs[0].Paused })
	sysfstest.Write(t, root, sysfstest.Files{ups + "status": "Charging"})
	awaitEvent(t, d, event.Power, "", "normal")
	harness.Eventually(t, "the scrub to end", func() bool { return d.Status().LastScrub != nil })

	sysfstest.Write(t, root, sysfstest.Files{ups + "status": "Discharging", ups + "capacity": "5"})
	if exit := d.Wait(); exit != 0 {
		t.Fatalf("the daemon exited %d", exit)
	}
	awaitEvent(t, d, event.Power, "", "critical")
}

func TestWatchdogsAreFedOnlyWhileCommitsMakeProgress(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Extra: "[hardware]\nwatchdog = 'watchdog'\nwatchdog_timeout = '2s'"})
	// The drives lie on a file system that can be frozen, which holds up every write to them.
	frozen := d.Dir + "/frozen"
	harness.Must(t, os.Mkdir(frozen, 0o700))
	harness.Run(t, "mkfs.ext4", "-q", d.Dir+"/frozen.img", "1G")
	harness.Run(t, "mount", "-o", "loop", d.Dir+"/frozen.img", frozen)
	for i := range d.Drives {
		d.Drives[i] = fmt.Sprintf("%s/%d.img", frozen, i)
	}
	d.WriteConfig()
	harness.Must(t, os.WriteFile(d.Dir+"/watchdog", nil, 0o600))
	systemd, err := net.ListenPacket("unixgram", d.Dir+"/notify")
	harness.Must(t, err)
	defer systemd.Close()
	hear := func(wanted string, patience time.Duration) bool {
		harness.Must(t, systemd.SetReadDeadline(time.Now().Add(patience)))
		for message := make([]byte, 1024); ; {
			if length, _, err := systemd.ReadFrom(message); err != nil || string(message[:length]) == wanted {
				return err == nil
			}
		}
	}
	fed := func() string { return harness.Run(t, "cat", d.Dir+"/watchdog") }
	d.Run("init")
	d.Options.Env = []string{"NOTIFY_SOCKET=" + d.Dir + "/notify", "WATCHDOG_USEC=2000000"}
	d.Launch()
	if !hear("READY=1", harness.Patience) || !harness.Serves(d.URL) || !hear("WATCHDOG=1", harness.Patience) {
		t.Fatal("systemd wasn't told")
	}
	bucket := harness.NewBucket(t, d.Client(), "bucket")

	harness.Run(t, "fsfreeze", "--freeze", frozen)
	defer harness.Exec(t, "", nil, "fsfreeze", "--unfreeze", frozen)
	written := make(chan error)
	go func() { written <- bucket.Put("key", []byte("held up")) }()
	harness.Eventually(t, "the feeding to stop", func() bool {
		before := fed()
		return !hear("WATCHDOG=1", 1500*time.Millisecond) && fed() == before
	})
	starved := fed()
	harness.Run(t, "fsfreeze", "--unfreeze", frozen)
	if err := <-written; err != nil || !hear("WATCHDOG=1", harness.Patience) {
		t.Fatalf("the feeding didn't resume: %v", err)
	}
	harness.Eventually(t, "the device to be fed", func() bool { return fed() != starved })
	d.Stop()
	if !hear("STOPPING=1", harness.Patience) || !strings.HasSuffix(fed(), ".V") {
		t.Fatalf("the stop left the watchdog with %q", fed())
	}
}
