package api

import "time"

// The routes of a grid. A single machine refuses them.
const (
	RouteGridToken   = "POST /api/v1/grid/token"   // NewToken → Token
	RouteConfigApply = "POST /api/v1/config/apply" // Reload → Applied
	RouteCheck       = "POST /api/v1/grid/check"   // → Checked
	RouteRepair      = "POST /api/v1/grid/repair"  // → Checked
	RouteConfigShow  = "GET /api/v1/config"        // → StoredConfig
)

// HealthUnavailable is the health of a grid as a node sees it that reaches no head.
const HealthUnavailable Health = "unavailable"

// NewToken asks for a token that admits one node.
type NewToken struct {
	LifetimeSeconds int64 `json:"lifetime_seconds,omitempty"` // zero: an hour
}

// Token admits one node, once.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Applied is the outcome of making a node's file the grid's.
type Applied struct {
	Revision uint64   `json:"revision"`
	Changed  []string `json:"changed"` // the keys that had another value
}

// StoredConfig is the grid's configuration, without its secrets.
type StoredConfig struct {
	Revision uint64 `json:"revision"`
	TOML     string `json:"toml"`
}

// Checked is the outcome of a check of a grid's metadata.
type Checked struct {
	Problems []string `json:"problems"`
	// Repaired lists the first hundred of the RepairedCount problems that a repair has fixed.
	Repaired      []string `json:"repaired,omitempty"`
	RepairedCount int      `json:"repaired_count,omitempty"`
}

// Grid is the state of a grid, as the node that was asked sees it.
type Grid struct {
	ID    string `json:"id"`
	Node  string `json:"node"` // the one that was asked
	Head  string `json:"head"` // empty if there is none
	Term  uint64 `json:"term"`
	Nodes []Node `json:"nodes"`
	// CanLoseNode says that the grid would go on, with all its data, without any one node. Where nodes have sites, it says so of a site.
	CanLoseNode bool `json:"can_lose_node"`
	// OneSite is the data for which that doesn't hold, because ILM keeps it in a single site. It is absent if there is none.
	OneSite *OneSite `json:"one_site,omitempty"`
	// CanLoseDrives is how many drives it could lose instead, whichever they are.
	CanLoseDrives int `json:"can_lose_drives"`
	// Recovering says that the grid is being recovered, and RecordsLost that etcd answers and knows nothing of it.
	Recovering  bool `json:"recovering,omitempty"`
	RecordsLost bool `json:"records_lost,omitempty"`
	// AwaitsNodes says that a new grid has too few nodes to take its first write.
	AwaitsNodes    bool   `json:"awaits_nodes"`
	Etcd           Etcd   `json:"etcd"`
	ConfigRevision uint64 `json:"config_revision"`
}

// OneSite is what ILM keeps in a single site, and what would be lost with that site.
type OneSite struct {
	// Bytes is what is stored under placements that name one site, without parity.
	Bytes int64 `json:"bytes"`
	// Placements also has those whose class of drives is in only one site.
	Placements []OneSitePlacement `json:"placements"`
}

// OneSitePlacement is a placement that is in force.
type OneSitePlacement struct {
	Owner string `json:"owner"` // its rule or storage class, in words
	Site  string `json:"site"`
}

// IsHead reports whether the node that was asked is the head.
func (g *Grid) IsHead() bool { return g.Head == g.Node }

// Etcd is the state of the cluster that elects the head.
type Etcd struct {
	External bool `json:"external"` // it is the user's own, and Voters counts its endpoints
	Voters   int  `json:"voters"`
	// Unreachable names the voters that don't answer.
	Unreachable []string `json:"unreachable"`
}

// The states of a drive that a grid has advice of its own for.
const (
	StateAway  = "away"  // its node can't be reached
	StateStale = "stale" // it is back, and is being verified
)

// The states and the roles of a node.
const (
	NodeOnline = "online"
	NodeAway   = "away"

	RoleHead    = "head"
	RoleStandby = "standby"
	RoleMember  = "member"
	RoleWitness = "witness" // it has no drives
)

// Node is a member of a grid.
type Node struct {
	Name    string `json:"name"`
	State   string `json:"state"`
	Reason  string `json:"reason,omitempty"` // why it is away
	Role    string `json:"role"`
	Address string `json:"address"`
	Site    string `json:"site,omitempty"`
	Version string `json:"version"`
	Voter   bool   `json:"voter"` // in the embedded etcd
	// Departure is absent unless it is being drained or removed, or has been drained. Only the head knows it.
	Departure *Departure `json:"departure,omitempty"`
	// Standby is absent unless that is its role.
	Standby *Standby `json:"standby,omitempty"`
	// ConfigDiffers names the grid's keys that have another value in its file. A file without tenants has no say.
	ConfigDiffers []string `json:"config_differs"`
	// Problems are what is wrong with a node that is online, such as its clock.
	Problems []string `json:"problems"`
	// WrongClock and NoMasterKey single out the problems that keep it from being the head.
	WrongClock  bool `json:"wrong_clock"`
	NoMasterKey bool `json:"no_master_key"`

	// The rest is as in the node's own status, and absent while it is away. Audit is also absent if it keeps no log.
	Machine           *Machine `json:"machine,omitempty"`
	StateDir          string   `json:"state_dir,omitempty"`
	StateDirFreeBytes *int64   `json:"state_dir_free_bytes,omitempty"`
	Audit             *Audit   `json:"audit,omitempty"`
}

// Standby is the state of a node's copy of the index.
type Standby struct {
	// Following is false while it is being loaded, or can't be written.
	Following  bool   `json:"following"`
	LagRecords uint64 `json:"lag_records"`
}
