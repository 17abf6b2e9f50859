// Package enclosure works the lights of drive slots, through the kernel's enclosure class.
package enclosure

import (
	"fmt"
	"path/filepath"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Light is one of a slot's lights.
type Light string

// The lights.
const (
	Locate Light = "locate"
	Fault  Light = "fault"
)

// Slot is a place for a drive. It stays valid after the drive is pulled.
type Slot struct{ dir sysfs.Dir }

// SlotOf returns the slot that a disk is in.
func SlotOf(disk sysfs.Dir) (slot Slot, found bool) {
	for _, link := range disk.Join("device").Children("enclosure_device:") {
		if path, err := filepath.EvalSymlinks(string(link)); err == nil {
			return Slot{sysfs.Dir(path)}, true
		}
	}
	return Slot{}, false
}

// String returns the enclosure's name and the slot's.
func (s Slot) String() string { return filepath.Base(filepath.Dir(string(s.dir))) + "/" + s.dir.Name() }

// Lit reports whether a light is on. For Fault, the enclosure may have lit it by itself.
func (s Slot) Lit(light Light) bool {
	value, _ := s.dir.Number(string(light))
	return value != 0
}

// Set turns a light on or off.
func (s Slot) Set(light Light, on bool) error {
	value := "0"
	if on {
		value = "1"
	}
	if err := s.dir.Set(string(light), value); err != nil {
		return fmt.Errorf("the %s light of slot %v: %w", light, s, err)
	}
	return nil
}
