package api

import (
	"fmt"
	"time"
)

// NearlyFull is the share of a pool, a class or a quota beyond which the admin is told.
const NearlyFull = 0.85

// Health is the state of the pool as a whole.
type Health string

// The states of a pool.
const (
	HealthOK       Health = "ok"
	HealthDegraded Health = "degraded"
	HealthReadOnly Health = "read-only"
)

// Status is the appliance at a glance.
type Status struct {
	Health   Health   `json:"health"`
	Reason   string   `json:"reason,omitempty"`   // why it is read-only, or degraded with every drive up
	Problems []string `json:"problems,omitempty"` // such as a part that could not report
	// Damaged names up to 100 records that can't be read and copies that a cloud pool has lost, as met since the start.
	Damaged []string `json:"damaged"`
	// Next is the most urgent thing for the admin to do, in a sentence or two.
	Next string `json:"next"`

	// Attention says that Next is something to do, which it can be while Health is ok.
	Attention bool `json:"attention"`

	Version string    `json:"version"`
	Started time.Time `json:"started"`
	PoolID  string    `json:"pool_id"`
	IO      string    `json:"io"`     // uring or sync
	Format  int       `json:"format"` // the version of what is on the drives
	Parity  int       `json:"parity"` // what all data has, unless ILM asks for less
	// TargetParity is that of new data. It is higher than Parity until a respread has raised all the old.
	TargetParity int `json:"target_parity"`
	// ConfiguredParity is pool.parity, which counts from the next `basalt respread` on.
	ConfiguredParity int `json:"configured_parity"`
	// UnsafeBytes, which are raw, lack the target parity, or would not survive the loss of a node.
	UnsafeBytes int64    `json:"unsafe_bytes"`
	Crowded     *Crowded `json:"crowded,omitempty"`

	UsedBytes     int64 `json:"used_bytes"`     // raw, over all drives
	FreeBytes     int64 `json:"free_bytes"`     // raw, and open to clients
	ReservedBytes int64 `json:"reserved_bytes"` // raw, and kept back for the journal and for repairs
	UsableBytes   int64 `json:"usable_bytes"`   // of large objects that still fit, after parity
	// FullRatio goes from 0 for an empty pool to 1 for one that takes no more, whatever has taken its room.
	FullRatio float64 `json:"full_ratio"`
	Full      bool    `json:"full"` // writes are refused for lack of room

	Classes     []Class      `json:"classes"`
	Quotas      []Quota      `json:"quotas"`
	Shortages   []Shortage   `json:"shortages"`
	UnfitSpares []UnfitSpare `json:"unfit_spares"`
	NeedRestart []string     `json:"need_restart"` // keys that a reload could not apply

	StateDir          string `json:"state_dir"`
	StateDirFreeBytes int64  `json:"state_dir_free_bytes"`

	Objects     int64 `json:"objects"`      // every version
	ObjectBytes int64 `json:"object_bytes"` // as clients see them
	// CompressionRatio is plain bytes over stored bytes, before parity; 0 if nothing is stored.
	CompressionRatio float64 `json:"compression_ratio"`

	S3        []string   `json:"s3"` // URLs
	Mounts    []Mount    `json:"mounts"`
	Drives    []Drive    `json:"drives"`
	Spares    []string   `json:"spares"` // plugged in, unused and fit
	Machine   Machine    `json:"machine"`
	Jobs      []Job      `json:"jobs"` // under way
	LastScrub *Scrub     `json:"last_scrub,omitempty"`
	Endpoints []Endpoint `json:"endpoints"`
	Grid      *Grid      `json:"grid,omitempty"` // absent on a single machine
	Audit     *Audit     `json:"audit,omitempty"`

	// Clients are the other machines that may mount, and NodeSessions the mounts of a grid's nodes.
	Clients      []MountClient  `json:"clients"`
	NodeSessions []MountSession `json:"node_sessions"`
}

// Class is the use of a class of drives.
type Class struct {
	Name        string  `json:"name"`
	UsableBytes int64   `json:"usable_bytes"`
	FullRatio   float64 `json:"full_ratio"`
}

// Quota is the use of a tenant's quota or a bucket's. The parts of unfinished uploads count.
type Quota struct {
	Tenant     string `json:"tenant"`
	Bucket     string `json:"bucket,omitempty"` // absent for the tenant's own
	UsedBytes  int64  `json:"used_bytes"`
	LimitBytes int64  `json:"limit_bytes"`
}

// Ratio is the share that is used. It passes 1 if the quota has been lowered.
func (q Quota) Ratio() float64 { return float64(q.UsedBytes) / float64(max(1, q.LimitBytes)) }

// Subject says whose quota it is.
func (q Quota) Subject() string {
	if q.Bucket != "" {
		return fmt.Sprintf("bucket %q", q.Bucket)
	}
	return fmt.Sprintf("tenant %q", q.Tenant)
}

// Shortage is a class with fewer drives than it should have. Those that are leaving don't count.
type Shortage struct {
	Class    string `json:"class"`
	Drives   int    `json:"drives"`
	Expected int    `json:"expected"`
	Path     string `json:"path"` // of a drive that is lacking
	// DrainedID is set if that drive was drained for predicting its failure. Otherwise the configuration lists it.
	DrainedID string `json:"drained_id,omitempty"`
}

// UnfitSpare is a drive at a spare's path that won't be used.
type UnfitSpare struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// Machine is the state of the hardware other than the drives.
type Machine struct {
	Power       Sensor   `json:"power"`
	Temperature Sensor   `json:"temperature"`
	Watchdogs   []string `json:"watchdogs"` // those being fed: systemd, or a device
}

// Sensor is a condition of the machine.
type Sensor struct {
	Level  string `json:"level"` // absent, normal, warning or critical
	Detail string `json:"detail,omitempty"`
}

// Alarmed reports whether the level is warning or critical.
func (s Sensor) Alarmed() bool { return s.Level == "warning" || s.Level == "critical" }

// Mount is a configured mount.
type Mount struct {
	Path    string `json:"path"`
	Mounted bool   `json:"mounted"`
	Error   string `json:"error,omitempty"` // why not
	// Paused says that a node's mount has no connection to the head, so that programs which use it wait.
	Paused bool `json:"paused,omitempty"`
	// HidesFiles says that the folder held files when it was mounted over. They are not in the pool.
	HidesFiles bool `json:"hides_files"`

	Requests uint64 `json:"requests"` // from the kernel, since it was mounted
}

// The states of a drive that call for different advice. The others are online, stale, draining, missing and faulted.
const (
	StateOffline = "offline"
	StateVacated = "vacated"
)

// Drive is a member of the pool.
type Drive struct {
	ID        string `json:"id"`
	Path      string `json:"path"` // of a missing drive, where it was last seen
	State     string `json:"state"`
	Up        bool   `json:"up"`               // it can be read
	Reason    string `json:"reason,omitempty"` // for a state other than online
	MayReturn bool   `json:"may_return"`       // it is down for a cause that may pass, and then rejoins by itself
	Leaving   bool   `json:"leaving"`          // it is being replaced or removed
	Class     string `json:"class"`
	SizeBytes int64  `json:"size_bytes"`
	UsedBytes int64  `json:"used_bytes"`
	Errors    int64  `json:"errors"`     // failed requests and bad checksums since the start
	NewErrors int64  `json:"new_errors"` // those since it was last scrubbed or verified

	Slow          *Slowness `json:"slow,omitempty"`            // absent unless it is far slower than its peers
	HostFreeBytes *int64    `json:"host_free_bytes,omitempty"` // on the file system of an image file

	ReadBytes    int64 `json:"read_bytes"` // since it came up
	WrittenBytes int64 `json:"written_bytes"`

	Hardware *Hardware `json:"hardware,omitempty"` // absent if the drive reports nothing, as an image file
}

// Slowness is how long a slow drive and the others of its class take over a request.
type Slowness struct {
	LatencySeconds float64   `json:"latency_seconds"`
	PeersSeconds   float64   `json:"peers_seconds"`
	Since          time.Time `json:"since"`
}

func (s Slowness) String() string {
	return fmt.Sprintf("%.1f ms a request, against %.1f ms for its peers", 1000*s.LatencySeconds, 1000*s.PeersSeconds)
}

// Hardware is what a drive says about itself. What it doesn't say is absent.
type Hardware struct {
	Model       string `json:"model,omitempty"`
	Serial      string `json:"serial,omitempty"`
	Firmware    string `json:"firmware,omitempty"`
	Health      string `json:"health"` // good, failing or unknown
	Reason      string `json:"reason,omitempty"`
	Warning     string `json:"warning,omitempty"` // a complaint that predicts no failure, such as heat
	Celsius     *int   `json:"celsius,omitempty"`
	WearPercent *int   `json:"wear_percent,omitempty"`
	MediaErrors *int64 `json:"media_errors,omitempty"`
	Slot        string `json:"slot,omitempty"` // in an enclosure; without one there is no light
	Locating    bool   `json:"locating"`
}

// Job is a piece of background work.
type Job struct {
	Kind       string `json:"kind"` // such as scrub, rebuild or rebalance
	DoneBytes  int64  `json:"done_bytes"`
	TotalBytes int64  `json:"total_bytes"`
	Paused     bool   `json:"paused"`
	Error      string `json:"error,omitempty"` // what holds it up
}

// Scrub is the outcome of a finished scrub.
type Scrub struct {
	Finished   time.Time `json:"finished"`
	Bytes      int64     `json:"bytes"`
	Repaired   int64     `json:"repaired"`
	Unrepaired int64     `json:"unrepaired"`        // damaged chunks that can be read, but could not be written anew
	Problem    string    `json:"problem,omitempty"` // the first failure other than a loss
	Lost       int64     `json:"lost"`              // chunks beyond repair
	Damaged    []string  `json:"damaged"`           // the objects that they belong to
}

// Endpoint is a target of mirroring, notifications or search.
type Endpoint struct {
	Tenant    string `json:"tenant"`
	URN       string `json:"urn"`
	Backlog   int64  `json:"backlog"`
	LastError string `json:"last_error,omitempty"`
}

// ShortID returns as much of the id as commands need.
func (d Drive) ShortID() string { return d.ID[:min(len(d.ID), 8)] }
