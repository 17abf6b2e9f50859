package health

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/firmware-hooks/health/ioctl"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
)

func expect(t *testing.T, got, want Report) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		gotText, _ := json.Marshal(got)
		wantText, _ := json.Marshal(want)
		t.Errorf("got  %s\nwant %s", gotText, wantText)
	}
}

func TestNVMeLogPages(t *testing.T) {
	root := sysfstest.New(t, sysfstest.Files{
		"nvme0n1/device/model": "Example 4TB      ", "nvme0n1/device/serial": "  S123", "nvme0n1/device/firmware_rev": "1.2",
	})
	page := func(warnings byte, kelvin uint16, used byte, low, high uint64) (p [ioctl.LogSize]byte) {
		p[0], p[3], p[4], p[5] = warnings, 100, 10, used
		binary.LittleEndian.PutUint16(p[1:3], kelvin)
		binary.LittleEndian.PutUint64(p[160:168], low)
		binary.LittleEndian.PutUint64(p[168:176], high)
		return p
	}
	for name, c := range map[string]struct {
		page [ioctl.LogSize]byte
		err  error
		want Report
	}{
		"healthy":  {page: page(0, 311, 3, 2, 0), want: Report{Verdict: Good, Celsius: new(38), WearPercent: new(3), MediaErrors: new(int64(2))}},
		"only hot": {page: page(2, 358, 0, 0, 0), want: Report{Verdict: Good, Warning: temperatureWarning, Celsius: new(85), WearPercent: new(0), MediaErrors: new(int64(0))}},
		"worn out": {page: page(0b1001, 0, 255, 0, 1), want: Report{
			Verdict: Failing, Reason: "its spare blocks are running out; it has become read-only",
			WearPercent: new(255), MediaErrors: new(int64(math.MaxInt64)),
		}},
		"zeros":   {want: Report{Verdict: Unknown, Reason: "the NVMe health log is empty"}},
		"refused": {err: errors.New("denied"), want: Report{Verdict: Unknown, Reason: "read the NVMe health log: denied"}},
	} {
		t.Run(name, func(t *testing.T) {
			reader := Reader{NVMeLog: func(string) ([ioctl.LogSize]byte, error) { return c.page, c.err }}
			got, _ := reader.Read(t.Context(), "/dev/nvme0n1", root.Join("nvme0n1"))
			c.want.Model, c.want.Serial, c.want.Firmware = "Example 4TB", "S123", "1.2"
			expect(t, got, c.want)
		})
	}
}

func TestSmartctlReports(t *testing.T) {
	root := sysfstest.New(t, sysfstest.Files{"sda/device/model": "SHORT", "sda/device/rev": "R1"})
	attribute := func(name string, value int, failed string, prefailure bool, raw int64) string {
		return fmt.Sprintf(`{"name":%q,"value":%d,"when_failed":%q,"flags":{"prefailure":%v},"raw":{"value":%d}}`, name, value, failed, prefailure, raw)
	}
	table := func(rows ...string) string {
		return `"ata_smart_attributes":{"table":[` + strings.Join(rows, ",") + "]}"
	}
	for name, c := range map[string]struct {
		output string
		want   Report
	}{
		"a healthy SSD that is warm": {
			`{"model_name":"Long name","serial_number":"S","firmware_version":"F","smart_status":{"passed":true},"temperature":{"current":61},` +
				table(attribute("Reallocated_Sector_Ct", 99, "", true, 7<<32|3), attribute("Current_Pending_Sector", 100, "", false, 1),
					attribute("Wear_Leveling_Count", 88, "", true, 412), attribute("Airflow_Temperature_Cel", 39, "now", false, 61)) + "}",
			Report{Model: "Long name", Serial: "S", Firmware: "F", Verdict: Good, Warning: temperatureWarning, Celsius: new(61), WearPercent: new(12), MediaErrors: new(int64(4))},
		},
		"an attribute past its threshold": {
			`{"smart_status":{"passed":true},` + table(attribute("Spin_Up_Time", 5, "now", true, 0)) + "}",
			Report{Model: "SHORT", Firmware: "R1", Verdict: Failing, Reason: "Spin_Up_Time is past its threshold"},
		},
		"a failing SAS drive": {
			`{"scsi_model_name":"SAS","scsi_revision":"E4","smart_status":{"passed":false},"scsi_grown_defect_list":90}`,
			Report{Model: "SAS", Firmware: "E4", Verdict: Failing, Reason: "it fails its own health check", MediaErrors: new(int64(90))},
		},
		"a SAS drive that predicts its failure": {
			`{"smart_status":{"passed":false,"scsi":{"asc":93,"ascq":16}}}`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Failing, Reason: "it fails its own health check"},
		},
		"a hot SAS drive": {
			`{"smart_status":{"passed":false,"scsi":{"asc":11,"ascq":1}}}`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Good, Warning: temperatureWarning},
		},
		"a SAS drive in a degraded enclosure": {
			`{"smart_status":{"passed":false,"scsi":{"asc":11,"ascq":2,"ie_string":"enclosure"}}}`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Good, Warning: "it reports the SCSI warning 0B/02: enclosure"},
		},
		"an ATA drive that fails its check for heat alone": {
			`{"smart_status":{"passed":false},` + table(attribute("Temperature_Celsius", 5, "now", true, 70)) + "}",
			Report{Model: "SHORT", Firmware: "R1", Verdict: Good, Warning: temperatureWarning},
		},
		"a hot ATA drive that fails its check for another reason": {
			`{"smart_status":{"passed":false},` + table(attribute("Temperature_Celsius", 5, "now", false, 70)) + "}",
			Report{Model: "SHORT", Firmware: "R1", Verdict: Failing, Reason: "it fails its own health check", Warning: temperatureWarning},
		},
		"a hot NVMe drive behind a bridge": {
			`{"smart_status":{"passed":false},"nvme_smart_health_information_log":{"critical_warning":2}}`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Good, Warning: temperatureWarning},
		},
		"asleep": {
			`{"smartctl":{"messages":[{"string":"in standby"}]}}`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Unknown, Reason: "in standby"},
		},
		"silent": {`{}`, Report{Model: "SHORT", Firmware: "R1", Verdict: Unknown, Reason: "it doesn't report its health"}},
		"too old": {
			`unrecognized option`,
			Report{Model: "SHORT", Firmware: "R1", Verdict: Unknown, Reason: "smartctl gave no JSON, which needs version 7: exit status 8"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			smartctl := filepath.Join(t.TempDir(), "smartctl")
			if err := os.WriteFile(smartctl, []byte("#!/bin/sh\necho '"+c.output+"'\nexit 8\n"), 0o700); err != nil {
				t.Fatal(err)
			}
			got, _ := NewReader(smartctl).Read(t.Context(), "/dev/sda", root.Join("sda"))
			expect(t, got, c.want)
		})
	}
}

func TestWhatIsAbsentIsNeverHealthy(t *testing.T) {
	root := sysfstest.New(t, sysfstest.Files{"loop0/size": "8", "vda/device/vendor": "0x1af4", "vda/serial": "V1"})
	reader := NewReader("no-such-smartctl")
	if report, present := reader.Read(t.Context(), "/dev/loop0", root.Join("loop0")); present {
		t.Errorf("a loop device reported %+v", report)
	}
	got, _ := reader.Read(t.Context(), "/dev/vda", root.Join("vda"))
	expect(t, got, Report{Serial: "V1", Verdict: Unknown, Reason: "install smartmontools to read this drive's health"})
}
