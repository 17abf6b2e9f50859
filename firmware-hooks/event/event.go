// Package event defines what the admin's programs are told.
package event

import (
	"fmt"
	"slices"
	"time"
)

// Kind names what happened.
type Kind string

// The kinds of event.
const (
	DriveDown    Kind = "drive.down"
	DriveUp      Kind = "drive.up"
	DriveOffline Kind = "drive.offline" // the admin took it out of service
	DriveFailing Kind = "drive.failing"
	DriveWarning Kind = "drive.warning" // it complains of something that is no failure, such as heat
	DriveSlow    Kind = "drive.slow"
	DriveAdded   Kind = "drive.added"
	DriveRemoved Kind = "drive.removed"
	PoolHealth   Kind = "pool.health"
	Power        Kind = "power"
	Temperature  Kind = "temperature"
)

// Kinds returns every kind.
func Kinds() []Kind {
	return []Kind{DriveDown, DriveUp, DriveOffline, DriveFailing, DriveWarning, DriveSlow, DriveAdded, DriveRemoved, PoolHealth, Power, Temperature}
}

// UnmarshalText accepts only the kinds that exist.
func (k *Kind) UnmarshalText(text []byte) error {
	if *k = Kind(text); !slices.Contains(Kinds(), *k) {
		return fmt.Errorf("%q is not one of %q", text, Kinds())
	}
	return nil
}

// Event is the JSON on a program's standard input.
type Event struct {
	Kind    Kind      `json:"event"`
	Time    time.Time `json:"time"`
	Host    string    `json:"host"`
	Node    string    `json:"node,omitempty"` // in a grid, the one that runs the program
	Pool    string    `json:"pool"`
	Message string    `json:"message"`
	// State is what the drive, the pool, the power or the temperature is now.
	State string `json:"state"`
	// Bad tells trouble from its end.
	Bad   bool   `json:"bad"`
	Drive *Drive `json:"drive,omitempty"`
}

// Drive is the subject of an event.
type Drive struct {
	ID     string `json:"id"`
	Path   string `json:"path"`
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`
	Slot   string `json:"slot,omitempty"`
}
