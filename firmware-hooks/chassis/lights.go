package chassis

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/firmware-hooks/enclosure"
)

func (c *Chassis) locate(b bay, on bool) error {
	if b.slot() == nil {
		hint := ""
		if b.report != nil && b.report.Serial != "" {
			hint = "; its serial number is " + b.report.Serial
		}
		return fault.Newf(fault.NotSupported, "%s has no light: the kernel shows it in no enclosure%s", b.Path, hint)
	}
	if err := b.slot().Set(enclosure.Locate, on); err != nil {
		return err
	}
	c.change(b.ID, func(b *bay) { b.locating = on })
	return nil
}

// showFaults lights the slots of members that are down or failing. The light stays on after the
// member has left the pool, since that is when it is pulled; the next member in the slot clears it.
func (c *Chassis) showFaults() {
	bays, wanted := c.all(), map[enclosure.Slot]bool{}
	for _, up := range []bool{false, true} { // a drive that is up has its slot, whichever had it before
		for _, b := range bays {
			if b.slot() != nil && b.up() == up {
				working := up || b.Away
				wanted[*b.slot()] = !working && !b.offline || working && b.hardware().Failing()
			}
		}
	}
	for _, b := range bays {
		if b.slot() != nil && b.faultLit != wanted[*b.slot()] {
			c.light(*b.slot(), enclosure.Fault, !b.faultLit)
			c.change(b.ID, func(b *bay) { b.faultLit = !b.faultLit })
		}
	}
}

func (c *Chassis) light(slot enclosure.Slot, light enclosure.Light, on bool) {
	if err := slot.Set(light, on); err != nil {
		c.config.Log.Warn("a slot's light could not be set", "error", err)
	}
}
