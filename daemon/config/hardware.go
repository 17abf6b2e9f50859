package config

import (
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/event"
)

// Hardware is the section [hardware].
type Hardware struct {
	Sysfs          Path     `toml:"sysfs"`
	Smartctl       string   `toml:"smartctl"`
	HealthInterval Duration `toml:"health_interval"`
	DrainFailing   bool     `toml:"drain_failing" reload:"live"`

	Watchdog        Path     `toml:"watchdog"` // empty: none
	WatchdogTimeout Duration `toml:"watchdog_timeout"`

	WatchPower      bool `toml:"watch_power"`
	BatteryCritical int  `toml:"battery_critical" reload:"live"` // in percent
}

func (h *Hardware) defaults() {
	*h = Hardware{
		Sysfs: "/sys", Smartctl: "smartctl", HealthInterval: Duration(10 * time.Minute),
		WatchdogTimeout: Duration(3 * time.Minute), WatchPower: true, BatteryCritical: 10,
	}
}

func (h *Hardware) check(at *place) {
	at.require("sysfs", h.Sysfs != "")
	at.require("smartctl", h.Smartctl != "")
	between(at.key("health_interval"), h.HealthInterval, time.Second, 7*day)
	between(at.key("watchdog_timeout"), h.WatchdogTimeout, 2*time.Second, time.Hour)
	if h.BatteryCritical > 99 {
		at.key("battery_critical").failf("is a percentage, from 0 to 99")
	}
}

// Hook is one [[hook]]: a program that is told of events.
type Hook struct {
	Command []string     `toml:"command"`
	Events  []event.Kind `toml:"events"` // empty: all
	Timeout Duration     `toml:"timeout"`
}

func (h *Hook) defaults() { h.Timeout = Duration(30 * time.Second) }

func (h *Hook) check(at *place) {
	at.require("command", len(h.Command) > 0 && h.Command[0] != "")
	between(at.key("timeout"), h.Timeout, time.Second, time.Hour)
}

func between(at *place, value Duration, least, most time.Duration) {
	if value < Duration(least) || value > Duration(most) {
		at.failf("must be from %v to %v", least, most)
	}
}
