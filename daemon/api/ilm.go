package api

import "time"

// RouteSimulate takes a Simulate and answers a Simulation.
const RouteSimulate = "POST /api/v1/ilm/simulate"

// Reload asks for the configuration to be read again.
type Reload struct {
	// ConfirmDeletion applies ILM rules that will delete stored versions sooner than those in force.
	ConfirmDeletion bool `json:"confirm_deletion,omitempty"`
}

// Simulate asks what will become of a version.
type Simulate struct {
	Object
	// Proposed asks about the rules that are in the file now, rather than those in force.
	Proposed bool `json:"proposed,omitempty"`
}

// Simulation is what will become of a version if nothing about it changes.
type Simulation struct {
	Version string `json:"version"`
	Current bool   `json:"current"`
	Rule    string `json:"rule"` // the ILM rule that matches
	// Placement is where the last scan found or put the bytes; empty if none has looked.
	Placement string `json:"placement"`
	Steps     []Step `json:"steps"`
	Note      string `json:"note,omitempty"`
}

// Step is one thing that happens to a version.
type Step struct {
	At        time.Time `json:"at"`
	Due       bool      `json:"due"`
	Action    string    `json:"action"` // place, delete, or expire: a delete marker in a versioned bucket
	Placement string    `json:"placement,omitempty"`
	By        string    `json:"by"` // ilm, lifecycle, storage class or compliance
	Rule      string    `json:"rule"`
}
