package grid

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// recordEvents follows [s3], as that is in every node's file.
const recordEvents = "[[hook]]\ncommand = ['tee', '-a', 'events']\n"

func nameOf(n *gridtest.Node, path string) string { return device.OnNode(n.Name, path) }

// told returns the events of a kind about a drive that a node's hook has heard.
func told(n *gridtest.Node, kind event.Kind, drive string) (found []event.Event) {
	lines, _ := os.ReadFile(n.Dir + "/events")
	for line := range strings.Lines(string(lines)) {
		var e event.Event
		if json.Unmarshal([]byte(line), &e) == nil && e.Kind == kind && e.Drive != nil && e.Drive.Path == drive {
			found = append(found, e)
		}
	}
	return found
}

// expectToldOnce waits for an event about a drive of n, which no node but n may have heard, and n only once.
func expectToldOnce(t *testing.T, g *gridtest.Grid, n *gridtest.Node, kind event.Kind, path string) event.Event {
	t.Helper()
	drive := nameOf(n, path)
	harness.Eventually(t, fmt.Sprint("the event ", kind, " ", drive), func() bool { return len(told(n, kind, drive)) > 0 })
	var all []event.Event
	for _, each := range g.Nodes {
		all = append(all, told(each, kind, drive)...)
	}
	if len(all) != 1 || all[0].Node != n.Name || all[0].Pool == "" {
		t.Errorf("the hooks were told %+v", all)
	}
	return all[0]
}

// moveHead restarts the head, and waits until another has all nodes again.
func moveHead(t *testing.T, g *gridtest.Grid) {
	t.Helper()
	old := g.Head()
	old.Stop()
	head := g.Head()
	old.Launch()
	harness.Eventually(t, old.Name+" to be back", func() bool {
		return harness.Serves(old.URL) && !slices.ContainsFunc(head.Status().Drives, func(d api.Drive) bool { return d.State == api.StateAway })
	})
}

func TestADeletedImageIsReplacedOnlyByASpareOfItsOwnNode(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, Pool: "spares = ['spare*']", S3: recordEvents}})
	head := g.Head()
	n, other := g.Others(head)[0], g.Others(head)[1]
	bucket, content := newBucket(t, head, "bucket"), harness.Noise(1, 3<<20)
	harness.Must(t, bucket.Put("key", content))
	unused := []string{nameOf(head, head.NewDrive("spare.img")), nameOf(other, other.NewDrive("spare.img"))}
	slices.Sort(unused)
	harness.Must(t, os.WriteFile(n.Dir+"/spare0", harness.Noise(1, 40<<20), 0o600))
	harness.Eventually(t, "the spares, and the room under every image", func() bool {
		status := other.Status()
		return slices.Equal(status.Spares, unused) && len(status.UnfitSpares) == 1 && status.UnfitSpares[0].Path == nameOf(n, n.Dir+"/spare0") &&
			!slices.ContainsFunc(status.Drives, func(d api.Drive) bool { return d.HostFreeBytes == nil })
	})

	harness.Must(t, os.Remove(n.Drives[0]))
	harness.Contains(t, expectToldOnce(t, g, n, event.DriveDown, n.Drives[0]).Message, "its image file was deleted")
	spare := n.NewDrive("spare1")
	expectToldOnce(t, g, n, event.DriveAdded, spare)
	expectToldOnce(t, g, n, event.DriveRemoved, n.Drives[0])
	g.AwaitWhole()
	if spares := n.Status().Spares; !slices.Equal(spares, unused) {
		t.Errorf("the unused spares are %v", spares)
	}

	// A node that is away has no spares, and uses none when it is back. A spare that has become a member may have another name by then.
	second := nameOf(n, n.NewDrive("spare2"))
	harness.Eventually(t, "the second spare", func() bool { return slices.Contains(head.Status().Spares, second) })
	n.Stop()
	harness.Eventually(t, "its spare to be away", func() bool { return slices.Equal(head.Status().Spares, unused) })
	harness.Must(t, os.Rename(spare, n.Dir+"/spare3"))
	n.Launch()
	g.AwaitWhole()
	harness.Eventually(t, "its spare to be back", func() bool { return slices.Contains(head.Status().Spares, second) })
	if !head.Drive(nameOf(n, n.Dir+"/spare3")).Up {
		t.Errorf("the drives are:\n%s", head.Run("drive", "list"))
	}
	other.Kill()
	expectObject(t, bucket, "key", content)
}

func TestADriveStaysOfflineUnderTheNextHead(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, Pool: "spares = ['spare.img']", S3: recordEvents}})
	head := g.Head()
	n, other := g.Others(head)[0], g.Others(head)[1]
	harness.Must(t, newBucket(t, head, "bucket").Put("key", harness.Noise(1, 1<<20)))
	drive, spare := nameOf(n, n.Drives[0]), nameOf(n, n.NewDrive("spare.img"))
	for _, name := range []string{drive, head.Drive(drive).ShortID()} {
		other.Try("drive", "firmware", name, "--", "true").Expect(t, 1, "a drive of the node "+n.Name)
	}
	n.Try("drive", "firmware", "d2.img", "--", "sh", "-c", `test -f "$BASALT_DRIVE" && flock -n "$BASALT_DRIVE" true`).Expect(t, 0, "is back and verified")
	g.AwaitWhole()

	harness.Must(t, os.Symlink("d1.img", n.Dir+"/alias"))
	other.Try("drive", "offline", nameOf(n, n.Dir+"/alias")).Expect(t, 0, "offline")
	moveHead(t, g)
	harness.Eventually(t, "the drive to show as offline", func() bool { return other.Drive(drive).State == api.StateOffline })
	harness.Run(t, "flock", "-n", n.Drives[0], "true")
	other.Try("drive", "offline", "d1.img").Expect(t, 1, "degraded")

	head.Run("drive", "online", drive)
	g.AwaitWhole()
	expectToldOnce(t, g, n, event.DriveUp, n.Drives[0])
	expectToldOnce(t, g, n, event.DriveOffline, n.Drives[0])
	if down, spares := told(n, event.DriveDown, drive), head.Status().Spares; len(down) > 0 || !slices.Equal(spares, []string{spare}) {
		t.Errorf("the hook was told %+v, and the spares are %v", down, spares)
	}
}

func TestEveryNodesDrivesAreWatchedLitAndDrained(t *testing.T) {
	t.Parallel()
	const slot, ups = "class/enclosure/0:0:9:0/Slot 01", "class/power_supply/ups/"
	g := gridtest.New(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, Loop: true, Drives: 3}})
	roots := map[*gridtest.Node]sysfs.Dir{}
	for _, n := range g.Nodes {
		files := sysfstest.Files{
			"block/sda/device/enclosure_device:Slot 01": "-> " + slot, slot + "/fault": "0", slot + "/locate": "0",
			"smart": fmt.Sprintf(`{"serial_number":%q,"smart_status":{"passed":true},"temperature":{"current":34}}`, n.Name),
		}
		for i, folder := range []string{"block/sda", "block/loop"} {
			number, _ := sysfs.NumberOf(n.Drives[i])
			files[fmt.Sprintf("dev/block/%d:%d", number.Major, number.Minor)], files[folder+"/ro"] = "-> "+folder, "0"
		}
		roots[n] = sysfstest.New(t, files)
		harness.Must(t, os.WriteFile(n.Dir+"/smartctl", fmt.Appendf(nil, "#!/bin/sh\ncat '%s/smart'\n", roots[n]), 0o700))
		n.Options.Pool = "spares = ['bay*']"
		n.Options.S3 = recordEvents + fmt.Sprintf("[hardware]\nsysfs = %q\nsmartctl = '%s/smartctl'\nhealth_interval = '1s'\n", roots[n], n.Dir)
		n.WriteConfig()
	}
	g.Form()
	head := g.Head()
	n, other := g.Others(head)[0], g.Others(head)[1]
	root, drive := roots[n], nameOf(n, n.Drives[0])
	bucket, content := newBucket(t, n, "bucket"), harness.Noise(1, 3<<20)
	harness.Must(t, bucket.Put("key", content))
	for _, each := range g.Nodes {
		harness.Eventually(t, "the health on "+each.Name, func() bool {
			h := other.Drive(nameOf(each, each.Drives[0])).Hardware
			return h != nil && h.Serial == each.Name && h.Celsius != nil && *h.Celsius == 34
		})
	}
	sysfstest.Write(t, root, sysfstest.Files{ups + "type": "UPS", ups + "status": "Discharging", ups + "capacity": "60"})
	harness.Eventually(t, "the node's battery", func() bool {
		return slices.ContainsFunc(other.Status().Grid.Nodes, func(seen api.Node) bool {
			return seen.Name == n.Name && seen.StateDir == n.StateDir && seen.Machine.Power.Detail == "on battery, 60% left"
		})
	})
	sysfstest.Write(t, root, sysfstest.Files{ups + "status": "Charging"})
	n.Try("drive", "locate", n.Drives[1]).Expect(t, 1, "no light")
	other.Try("drive", "locate", drive).Expect(t, 0, "Slot 01")
	if root.Text(slot+"/locate") != "1" || roots[head].Text(slot+"/locate") != "0" || root.Text(slot+"/fault") != "0" {
		t.Error("the wrong light is on")
	}

	// The device still works, so only its node can tell that the kernel has dropped it.
	number, _ := sysfs.NumberOf(n.Drives[1])
	harness.Must(t, os.Remove(string(root.Block(number))))
	harness.Contains(t, expectToldOnce(t, g, n, event.DriveDown, n.Drives[1]).Message, "it was unplugged")
	harness.Must(t, os.Symlink(n.Drives[1], n.Dir+"/bay1"))
	expectToldOnce(t, g, n, event.DriveUp, n.Dir+"/bay1")
	g.AwaitWhole()

	sysfstest.Write(t, root, sysfstest.Files{"smart": `{"serial_number":"S1","smart_status":{"passed":false}}`})
	harness.Eventually(t, "the fault light", func() bool { return root.Text(slot+"/fault") == "1" })
	n.Options.S3 += "drain_failing = true"
	n.Reload()
	id := expectToldOnce(t, g, n, event.DriveRemoved, n.Drives[0]).Drive.ID
	moveHead(t, g)
	expectToldOnce(t, g, n, event.DriveFailing, n.Drives[0])
	harness.Eventually(t, "the next head to know that the pool has shrunk", func() bool {
		return slices.ContainsFunc(other.Status().Shortages, func(s api.Shortage) bool { return s.DrainedID == id })
	})
	other.Run("drive", "remove", id)
	if shortages := head.Status().Shortages; len(shortages) > 0 {
		t.Errorf("the shortages are %+v", shortages)
	}
	expectObject(t, bucket, "key", content)
}

func TestADriveIsAddedAsItsOwnNodesFileSays(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady}})
	for i, n := range g.Nodes {
		next, size := g.Nodes[(i+1)%len(g.Nodes)], 100+i
		n.Options.DriveMiB, n.Options.Pool = size, "[[pool.class]]\nname = 'cold'\ndrives = ['cold.img']"
		n.Reload()
		cold, plain, last := nameOf(n, n.Dir+"/cold.img"), nameOf(n, n.Dir+"/plain.img"), nameOf(n, n.Dir+"/last.img")
		if said := next.Run("drive", "add", cold); strings.Contains(said, "configuration") {
			t.Errorf("a drive that is in its node's file: %s", said)
		}
		n.Try("drive", "add", "plain.img").Expect(t, 0, plain, "Add it to the configuration")
		for name, class := range map[string]string{cold: "cold", plain: "standard"} {
			if added := next.Drive(name); added.Class != class || added.SizeBytes != int64(size)<<20 {
				t.Errorf("%s is %+v", name, added)
			}
		}
		next.Run("drive", "replace", plain, last, "--wait")
		n.Run("drive", "remove", "last.img", "--wait")
		if list := next.Run("drive", "list"); strings.Contains(list, plain) || strings.Contains(list, last) {
			t.Errorf("the drives are:\n%s", list)
		}
	}
	n, other := g.Nodes[0], g.Nodes[1]
	other.Try("drive", "add", nameOf(n, n.Dir+"/more.img"), "--class", "hot").Expect(t, 1, `no [[pool.class]] is named "hot"`)
	other.Try("drive", "add", "nowhere:"+n.Dir+"/more.img").Expect(t, 1, "nowhere")
	other.Try("drive", "add", nameOf(n, n.Drives[0]), "--force").Expect(t, 1, "in the pool already")
}
