package chassis

import (
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// Roster is what the pool says of one machine's members. Here and in a View, a path is
// as the pool names it, which in a grid is NODE:PATH.
type Roster struct {
	// Term is that of the grid's head, and Sequence counts its rosters. One that has been overtaken is refused.
	Term     uint64   `json:"term"`
	Sequence uint64   `json:"sequence"`
	Pool     string   `json:"pool"`
	Members  []Member `json:"members"`
}

// Member is a drive that belongs to the pool.
type Member struct {
	ID   string `json:"id"`
	Path string `json:"path"`
	Size int64  `json:"size"`
	// Opening is zero while the drive is down, and changes within a term each time that the pool opens it.
	Opening uint64 `json:"opening"`
	// Away says that the pool hasn't reached the drive's node, and so knows nothing against the drive.
	Away bool `json:"away"`
	// New says that it has joined since the last roster.
	New    bool   `json:"new"`
	State  string `json:"state"`
	Reason string `json:"reason"` // why it is down
	Slow   string `json:"slow"`   // how far it is behind its peers, if it is
}

func (m Member) up() bool { return m.Opening != 0 }

// View is a machine's answer to a Roster.
type View struct {
	// Life differs between one Chassis and the next, whose media can't be compared.
	Life    string              `json:"life"`
	Devices map[string]Hardware `json:"devices"` // by the member's id
	// Media has what is at each path where a drive may arrive. No other device is ever opened.
	Media map[string]Medium `json:"media"`
	// Unused has the configured paths that lead to a drive which is not a working member.
	Unused       []string  `json:"unused"`
	Spares       []Spare   `json:"spares"`
	DrainFailing bool      `json:"drain_failing"`
	Drained      []Drained `json:"drained"`
}

// Hardware is what is known of the device behind a member. For one that is down, it is the last known.
type Hardware struct {
	// Lost says why the device that the pool has open must be given up, or is empty.
	Lost     string         `json:"lost"`
	Report   *health.Report `json:"report"` // nil if there is no hardware, as with an image file
	Slot     string         `json:"slot"`   // empty without an enclosure
	Locating bool           `json:"locating"`
	Offline  bool           `json:"offline"` // the admin has taken it out of service
	// HostFree is the room on the file system of an image file; nil for a device.
	HostFree *int64 `json:"host_free"`
}

// Failing reports whether the drive predicts its failure.
func (h Hardware) Failing() bool { return h.Report != nil && h.Report.Verdict == health.Failing }

// Medium changes when a drive is plugged in again, or another takes its path.
type Medium struct {
	Inode    uint64 `json:"inode"`
	Size     int64  `json:"size"`
	Sequence string `json:"sequence"`
}

// Spare is a drive at a spare's path that is not a working member.
type Spare struct {
	Path  string `json:"path"`
	Unfit string `json:"unfit"` // why it won't be used, if it won't
}

// Drained is a drive that was drained for predicting its failure, with no spare to take its place.
// It is remembered until its class is as large as before, or the admin accepts the smaller pool.
type Drained struct {
	Pool  string `json:"pool"`
	ID    string `json:"id"`
	Path  string `json:"path"`
	Class string `json:"class"`
	// Members is how many drives the class had with this one.
	Members int `json:"members"`
}

// Action is what an Order asks for.
type Action string

// The actions.
const (
	LocateOn  Action = "locate-on"
	LocateOff Action = "locate-off"
	// Examine reads the health of a member at once.
	Examine Action = "examine"
	// Hold marks a member as offline until the pool has opened it anew, and keeps a guarded queue from opening it.
	Hold Action = "hold"
	// Release lets a member be opened again. It fails if the drive predicts its failure.
	Release Action = "release"
	// Vet fails unless a spare is fit, by what it holds and says at this moment.
	Vet Action = "vet"
	// KeepDrained replaces the list of drained drives.
	KeepDrained Action = "keep-drained"
)

// Order asks a machine to do something.
type Order struct {
	Action  Action    `json:"action"`
	Member  string    `json:"member,omitempty"` // its id
	Spare   string    `json:"spare,omitempty"`
	Drained []Drained `json:"drained,omitempty"`
}
