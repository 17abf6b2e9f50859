package hotplug

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

func TestOnlyBlockDevicesCount(t *testing.T) {
	for message, wanted := range map[string]bool{
		"remove@/x ACTION=remove SUBSYSTEM=block MAJOR=259 MINOR=4 ": true,
		"remove@/x ACTION=remove SUBSYSTEM=tty MAJOR=259 MINOR=4 ":   false,
		"bind@/x ACTION=bind SUBSYSTEM=block MAJOR=259 MINOR=4 ":     false,
		"remove@/x ACTION=remove SUBSYSTEM=block MAJOR=259 ":         false,
		"": false,
	} {
		event, ok := parse(strings.ReplaceAll(message, " ", "\x00"))
		if ok != wanted || ok && event != (Event{Removed, sysfs.Number{Major: 259, Minor: 4}}) {
			t.Errorf("%q gave %+v, %v", message, event, ok)
		}
	}
}

func TestTheKernelReportsALoopDevice(t *testing.T) {
	listener, err := Listen()
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	defer time.AfterFunc(time.Minute, func() { _ = listener.Close() }).Stop()
	image := filepath.Join(t.TempDir(), "image")
	if err := os.WriteFile(image, make([]byte, 1<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	output, err := exec.Command("losetup", "--find", "--show", image).Output()
	if err != nil {
		t.Fatal(err)
	}
	device := strings.TrimSpace(string(output))
	defer func() { _ = exec.Command("losetup", "--detach", device).Run() }()
	number, _ := sysfs.NumberOf(device)
	if disk, _ := sysfs.Dir("/sys").Disk(number); disk.Name() != filepath.Base(device) {
		t.Errorf("%s is at %s", device, disk)
	}
	for event := (Event{}); event != (Event{Changed, number}); {
		if event, err = listener.Next(); err != nil {
			t.Fatal(err)
		}
	}
}
