package gate

import (
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// sessionID ties a session's connections together.
type sessionID struct {
	// Head is chosen at random by each Queue, and Attempt counts that queue's sessions.
	Head    uint64 `json:"head"`
	Attempt uint64 `json:"attempt"`
}

// hello is the first message of a connection.
type hello struct {
	Probe   bool          `json:"probe,omitempty"`
	Borrow  bool          `json:"borrow,omitempty"` // the caller uses what the session's head has lent it
	Node    string        `json:"node"`             // the one that the head means to reach
	Term    uint64        `json:"term"`
	Session sessionID     `json:"session"`
	Lane    lane          `json:"lane"`
	Lease   time.Duration `json:"lease"`
}

// Info is what a gate tells anyone of the grid who asks.
type Info struct {
	Version uint32    `json:"version"`
	Node    string    `json:"node"`
	Wall    time.Time `json:"wall"`
	// Term is the highest that the gate has seen.
	Term uint64 `json:"term"`
}

// welcome answers a hello. Only the one that attaches gets more than the Info.
type welcome struct {
	Info
	Paths []string `json:"paths,omitempty"`
	// OlderPing is how long ago the gate last answered an earlier head, whose lease was at most OlderLease.
	OlderPing  time.Duration `json:"older_ping,omitempty"`
	OlderLease time.Duration `json:"older_lease,omitempty"`
	// OlderSign is OlderPing even if that head has given its lease up.
	OlderSign time.Duration `json:"older_sign,omitempty"`
}

// opening describes a drive that has been opened.
type opening struct {
	Drive       uint32 `json:"drive"`
	Size        int64  `json:"size"`
	SectorSize  int    `json:"sector_size"`
	WindowBytes int64  `json:"window_bytes"`
}

// report answers a ping.
type report struct {
	// Timings leaves out the drives that have been idle since the last report.
	Timings map[uint32]device.Timing `json:"timings,omitempty"`
	Lanes   [lanes]progress          `json:"lanes"`
	// Borrowed leaves out the drives that no borrower has used.
	Borrowed map[uint32]borrowing `json:"borrowed,omitempty"`
}

// borrowing is the borrowers' use of a drive since it was opened.
type borrowing struct {
	Busy  bool         `json:"busy,omitempty"` // they have requests under way
	Stats device.Stats `json:"stats"`
}

// progress counts the bytes of a connection at the gate.
type progress struct {
	Sent     uint64 `json:"sent"`
	Received uint64 `json:"received"`
	Starved  bool   `json:"starved,omitempty"`
}
