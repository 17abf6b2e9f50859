package enclosure

import (
	"testing"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
)

func TestAPartitionsSlotIsFoundAndLit(t *testing.T) {
	const folder = "class/enclosure/0:0:8:0/Slot 03"
	root := sysfstest.New(t, sysfstest.Files{
		folder + "/locate": "0", folder + "/fault": "2",
		"dev/block/8:1": "-> block/sda/sda1", "block/sda/sda1/partition": "1",
		"block/sda/device/enclosure_device:Slot 03": "-> " + folder,
		"block/sdb/device/model":                    "on a plain cable",
	})
	if slot, found := SlotOf(root.Join("block/sdb")); found {
		t.Errorf("sdb is in %v", slot)
	}
	disk, _ := root.Disk(sysfs.Number{Major: 8, Minor: 1})
	slot, found := SlotOf(disk)
	if !found || slot.String() != "0:0:8:0/Slot 03" || slot.Lit(Locate) || !slot.Lit(Fault) {
		t.Fatalf("sda1 is in %v", slot)
	}
	for on, want := range map[bool]string{true: "1", false: "0"} {
		if err := slot.Set(Locate, on); err != nil || root.Text(folder+"/locate") != want {
			t.Errorf("locate is %q, not %q: %v", root.Text(folder+"/locate"), want, err)
		}
	}
}
