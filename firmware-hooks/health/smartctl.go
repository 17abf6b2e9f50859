package health

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/program"
)

const smartctlTimeout = 30 * time.Second

// smartctlReport is the part of `smartctl --json` that is used.
type smartctlReport struct {
	Smartctl struct {
		Messages []struct {
			Text string `json:"string"`
		} `json:"messages"`
	} `json:"smartctl"`

	Model        string `json:"model_name"`
	SCSIModel    string `json:"scsi_model_name"`
	Serial       string `json:"serial_number"`
	Firmware     string `json:"firmware_version"`
	SCSIRevision string `json:"scsi_revision"`

	Status struct {
		Passed *bool         `json:"passed"`
		SCSI   scsiException `json:"scsi"`
	} `json:"smart_status"`
	NVMe struct { // of a drive behind a bridge
		Warnings *byte `json:"critical_warning"`
	} `json:"nvme_smart_health_information_log"`
	Temperature struct {
		Current *int `json:"current"`
	} `json:"temperature"`
	Endurance struct {
		Used *int `json:"current_percent"`
	} `json:"endurance_used"`

	ATA struct {
		Table []ataAttribute `json:"table"`
	} `json:"ata_smart_attributes"`
	SCSIDefects *int64 `json:"scsi_grown_defect_list"`
	SCSIUsed    *int   `json:"scsi_percentage_used_endurance_indicator"`
}

// scsiException is the sense code of a SCSI drive's informational exception. smartctl fails the health
// check for any, though only the code 0x5D predicts a failure.
type scsiException struct {
	Code      byte   `json:"asc"`
	Qualifier byte   `json:"ascq"`
	Text      string `json:"ie_string"`
}

// warning returns "" unless the exception is a mere warning.
func (e scsiException) warning() string {
	const warningCode = 0x0b
	switch {
	case e.Code != warningCode:
		return ""
	case e.Qualifier == 0x01, e.Qualifier >= 0x0a && e.Qualifier <= 0x0d:
		return temperatureWarning
	}
	return strings.TrimSuffix(fmt.Sprintf("it reports the SCSI warning %02X/%02X: %s", e.Code, e.Qualifier, e.Text), ": ")
}

// ataAttribute is told by the name from smartctl's database, since vendors reuse the numbers.
type ataAttribute struct {
	Name       string `json:"name"`
	Value      int    `json:"value"`
	WhenFailed string `json:"when_failed"`
	Flags      struct {
		Prefailure bool `json:"prefailure"`
	} `json:"flags"`
	Raw struct {
		Value int64 `json:"value"`
	} `json:"raw"`
}

func (r Reader) askSmartctl(ctx context.Context, path string) (Report, error) {
	// Its exit status is a mask that is set for failing drives too, so only the output tells.
	output, failure := program.Run(ctx, program.Call{
		Argv:    []string{r.Smartctl, "--json=c", "--info", "--health", "--attributes", "--nocheck=standby", path},
		Timeout: smartctlTimeout,
	})
	if errors.Is(failure, exec.ErrNotFound) {
		return Report{}, errors.New("install smartmontools to read this drive's health")
	}
	var answer smartctlReport
	if err := json.Unmarshal(output.Stdout, &answer); err != nil {
		return Report{}, fmt.Errorf("smartctl gave no JSON, which needs version 7: %w", cmp.Or(failure, err))
	}
	return answer.report(), nil
}

func (s *smartctlReport) report() Report {
	report := Report{
		Model: cmp.Or(s.Model, s.SCSIModel), Serial: s.Serial, Firmware: cmp.Or(s.Firmware, s.SCSIRevision),
		Celsius: s.Temperature.Current, WearPercent: cmp.Or(s.Endurance.Used, s.SCSIUsed), MediaErrors: s.SCSIDefects,
	}
	report.Warning = s.Status.SCSI.warning()
	explained := report.Warning != "" // a warning accounts for a failed health check
	var failed []string
	for _, attribute := range s.ATA.Table {
		attribute.addTo(&report)
		switch {
		case attribute.WhenFailed != "now":
		case strings.Contains(attribute.Name, "Temperature"):
			report.Warning, explained = temperatureWarning, explained || attribute.Flags.Prefailure
		case attribute.Flags.Prefailure:
			failed = append(failed, attribute.Name+" is past its threshold")
		}
	}
	switch passed := s.Status.Passed; {
	case s.NVMe.Warnings != nil:
		report.judgeNVMe(*s.NVMe.Warnings)
	case len(failed) > 0 || passed != nil && !*passed && !explained:
		report.Verdict, report.Reason = Failing, cmp.Or(strings.Join(failed, "; "), "it fails its own health check")
	case passed != nil:
		report.Verdict = Good
	case len(s.Smartctl.Messages) > 0:
		report.Verdict, report.Reason = Unknown, s.Smartctl.Messages[0].Text
	default:
		report.Verdict, report.Reason = Unknown, "it doesn't report its health"
	}
	return report
}

func (a ataAttribute) addTo(report *Report) {
	switch a.Name {
	case "Reallocated_Sector_Ct", "Current_Pending_Sector", "Reported_Uncorrect":
		// The bits above the count are the vendor's.
		report.MediaErrors = new(*cmp.Or(report.MediaErrors, new(int64)) + a.Raw.Value&0xffff)
	case "Wear_Leveling_Count", "Media_Wearout_Indicator", "SSD_Life_Left", "Percent_Lifetime_Remain":
		report.WearPercent = cmp.Or(report.WearPercent, new(max(0, 100-a.Value)))
	}
}
