// Package health asks drives who they are and how they are doing. NVMe drives are asked directly.
// ATA and SCSI drives are asked through smartctl, which knows their bridges and their vendors' quirks.
package health

import (
	"cmp"
	"context"
	"strings"

	"github.com/basaltstore/basalt/firmware-hooks/health/ioctl"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Verdict is what a drive thinks of itself.
type Verdict string

// The verdicts. A drive that says nothing is Unknown, never Good.
const (
	Good    Verdict = "good"
	Failing Verdict = "failing"
	Unknown Verdict = "unknown"
)

// temperatureWarning is the Warning of a drive that is too hot or too cold, and doesn't say which.
const temperatureWarning = "its temperature is beyond its limit"

// Report is what a drive says. What it doesn't say is empty or nil.
type Report struct {
	Model, Serial, Firmware string

	Verdict Verdict
	Reason  string // for a verdict other than Good
	// Warning is a complaint that predicts no failure, such as heat. The drive needs attention, not replacing.
	Warning string

	Celsius     *int
	WearPercent *int // of the rated life; may pass 100
	MediaErrors *int64
}

// Reader reads drives' reports.
type Reader struct {
	Smartctl string // the program's name or path
	// NVMeLog returns a device's SMART / Health Information log page.
	NVMeLog func(device string) ([ioctl.LogSize]byte, error)
}

// NewReader returns a reader for real drives.
func NewReader(smartctl string) Reader { return Reader{smartctl, ioctl.NVMeHealthLog} }

// Read returns the report of the drive at a path, whose folder in sysfs is disk. There is none if
// no hardware is behind it, as with a loop device.
func (r Reader) Read(ctx context.Context, path string, disk sysfs.Dir) (report Report, present bool) {
	if !disk.Has("device") {
		return Report{}, false
	}
	var err error
	if strings.HasPrefix(disk.Name(), "nvme") {
		report, err = r.readNVMe(path)
	} else {
		report, err = r.askSmartctl(ctx, path)
	}
	if err != nil {
		report.Verdict, report.Reason = Unknown, err.Error()
	}
	device := disk.Join("device")
	report.Model = cmp.Or(report.Model, device.Text("model"))
	report.Serial = cmp.Or(report.Serial, device.Text("serial"), disk.Text("serial"))
	report.Firmware = cmp.Or(report.Firmware, device.Text("firmware_rev"), device.Text("rev"))
	return report, true
}
