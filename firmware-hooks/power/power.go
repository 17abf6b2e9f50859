// Package power tells whether the machine is about to lose power or to overheat, from the kernel's
// power_supply and thermal classes.
package power

import (
	"fmt"
	"strings"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Level is how urgent a condition is.
type Level string

// The levels, from the least urgent.
const (
	Absent   Level = "absent" // there is no sensor
	Normal   Level = "normal"
	Warning  Level = "warning"
	Critical Level = "critical"
)

// Alarming reports whether the level is Warning or Critical.
func (l Level) Alarming() bool { return l == Warning || l == Critical }

func (l Level) rank() int { return map[Level]int{Normal: 1, Warning: 2, Critical: 3}[l] }

// Condition is a level and its cause.
type Condition struct {
	Level  Level
	Detail string
}

// Worse returns the more urgent of two conditions, and the first of equals.
func Worse(a, b Condition) Condition {
	if b.Level.rank() > a.Level.rank() {
		return b
	}
	return a
}

// Supply is a warning on battery, and critical once no battery that is in use has more than criticalPercent left.
func Supply(root sysfs.Dir, criticalPercent int) Condition {
	condition, mains, left := Condition{Level: Absent}, false, -1
	draining, critical := 0, 0
	for _, supply := range root.Join("class/power_supply").Children("") {
		if supply.Text("scope") == "Device" || supply.Text("present") == "0" { // a mouse's, or an empty bay
			continue
		}
		if kind := supply.Text("type"); kind != "Battery" && kind != "UPS" {
			online, _ := supply.Number("online")
			mains = mains || online != 0
			continue
		}
		condition = Condition{Normal, "on mains"}
		percent, known := supply.Number("capacity")
		if known {
			left = max(left, percent)
		}
		if supply.Text("status") == "Discharging" {
			draining++
			if supply.Text("capacity_level") == "Critical" {
				critical++
			}
		}
	}
	switch {
	case mains:
		return Condition{Normal, "on mains"}
	case draining == 0:
		return condition
	case left < 0:
		condition = Condition{Warning, "on battery"}
	default:
		condition = Condition{Warning, fmt.Sprintf("on battery, %d%% left", left)}
	}
	if left >= 0 && left <= criticalPercent || left < 0 && critical == draining {
		condition.Level = Critical
	}
	return condition
}

const (
	// criticalMargin leaves time to stop cleanly before the kernel cuts the power at a critical trip point.
	criticalMargin = 3
	hotMargin      = 10
	// coolingMargin keeps a zone that hovers at a limit from going in and out of the warning.
	coolingMargin = 3
)

// Heat is the condition of the thermal zone that is worst off. A zone is hot at its "hot" trip point
// or near its critical one. previous is the last level that Heat returned.
func Heat(root sysfs.Dir, previous Level) Condition {
	worst := Condition{Level: Absent}
	for _, zone := range root.Join("class/thermal").Children("thermal_zone") {
		millidegrees, ok := zone.Number("temp")
		if !ok || zone.Text("mode") == "disabled" {
			continue
		}
		celsius, level := millidegrees/1000, Normal
		warm := celsius
		if previous == Warning {
			warm += coolingMargin
		}
		hot, critical := tripPoint(zone, "hot"), tripPoint(zone, "critical")
		if critical > 0 && celsius >= critical-criticalMargin {
			level = Critical
		} else if hot > 0 && warm >= hot || critical > 0 && warm >= critical-hotMargin {
			level = Warning
		}
		worst = Worse(worst, Condition{level, fmt.Sprintf("%s is at %d °C", zone.Text("type"), celsius)})
	}
	return worst
}

// tripPoint returns 0 if there is none. Firmware is known to give absurdly low ones, which count as none.
func tripPoint(zone sysfs.Dir, kind string) (celsius int) {
	const lowestCredible = 45
	for _, file := range zone.Children("trip_point_") {
		if stem, ok := strings.CutSuffix(file.Name(), "_type"); ok && zone.Text(file.Name()) == kind {
			if millidegrees, _ := zone.Number(stem + "_temp"); millidegrees/1000 >= lowestCredible {
				return millidegrees / 1000
			}
		}
	}
	return 0
}
