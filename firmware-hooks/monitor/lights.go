package monitor

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/enclosure"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// Locate turns the locate light of a member's slot on or off, and returns the slot's name.
func (m *Monitor) Locate(drive *pool.Drive, on bool) (string, error) {
	known := m.member(drive)
	if known.slot == nil {
		hint := ""
		if known.report != nil && known.report.Serial != "" {
			hint = "; its serial number is " + known.report.Serial
		}
		return "", fault.Newf(fault.NotSupported, "%s has no light: the kernel shows it in no enclosure%s", drive.Path(), hint)
	}
	if err := known.slot.Set(enclosure.Locate, on); err != nil {
		return "", err
	}
	m.change(drive, func(known *member) { known.locating = on })
	return known.slot.String(), nil
}

// showFaults lights the slots of members that are down or failing. The light stays on after the
// member has left the pool, since that is when it is pulled; the next member in the slot clears it.
func (m *Monitor) showFaults() {
	wanted := map[enclosure.Slot]bool{}
	for _, up := range []bool{false, true} { // a drive that is up has its slot, whichever had it before
		for _, drive := range m.Pool.Drives() {
			if known := m.member(drive); known.slot != nil && drive.Up() == up {
				wanted[*known.slot] = !up && !known.offline || up && known.report != nil && known.report.Verdict == health.Failing
			}
		}
	}
	for _, drive := range m.Pool.Drives() {
		if known := m.member(drive); known.slot != nil && known.faultLit != wanted[*known.slot] {
			m.light(*known.slot, enclosure.Fault, !known.faultLit)
			m.change(drive, func(known *member) { known.faultLit = !known.faultLit })
		}
	}
}

func (m *Monitor) light(slot enclosure.Slot, light enclosure.Light, on bool) {
	if err := slot.Set(light, on); err != nil {
		m.Log.Warn("a slot's light could not be set", "error", err)
	}
}
