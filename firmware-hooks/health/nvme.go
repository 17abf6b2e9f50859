package health

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/basaltstore/basalt/firmware-hooks/health/ioctl"
)

// Offsets in the SMART / Health Information log page of the NVMe base specification.
const (
	atWarnings    = 0
	atKelvin      = 1
	atPercentUsed = 5
	atMediaErrors = 160 // 128 bits
)

func (r Reader) readNVMe(path string) (Report, error) {
	page, err := r.NVMeLog(path)
	if err != nil {
		return Report{}, fmt.Errorf("read the NVMe health log: %w", err)
	}
	if page == [ioctl.LogSize]byte{} {
		return Report{}, errors.New("the NVMe health log is empty")
	}
	mediaErrors := binary.LittleEndian.Uint64(page[atMediaErrors:])
	if mediaErrors > math.MaxInt64 || binary.LittleEndian.Uint64(page[atMediaErrors+8:]) != 0 {
		mediaErrors = math.MaxInt64
	}
	report := Report{Verdict: Good, WearPercent: new(int(page[atPercentUsed])), MediaErrors: new(int64(mediaErrors))}
	if kelvin := binary.LittleEndian.Uint16(page[atKelvin:]); kelvin != 0 {
		report.Celsius = new(int(kelvin) - 273)
	}
	report.judgeNVMe(page[atWarnings])
	return report, nil
}

// judgeNVMe reads the Critical Warning field. A drive that is too warm needs air, not replacing.
func (r *Report) judgeNVMe(bits byte) {
	const temperature = 1 << 1
	r.Verdict = Good
	if bits&temperature != 0 {
		r.Warning = temperatureWarning
	}
	if r.Reason = nvmeFailures(bits); r.Reason != "" {
		r.Verdict = Failing
	}
}

func nvmeFailures(bits byte) string {
	var reasons []string
	for bit, reason := range []string{
		0: "its spare blocks are running out",
		2: "its reliability is degraded",
		3: "it has become read-only",
		4: "its protection against power loss has failed",
		5: "its persistent memory is unreliable",
	} {
		if reason != "" && bits&(1<<bit) != 0 {
			reasons = append(reasons, reason)
		}
	}
	return strings.Join(reasons, "; ")
}
