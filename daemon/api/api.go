// Package api defines the admin API: its routes, its JSON and a client. The control socket and
// the admin listener serve the same routes; the listener wants `Authorization: Bearer TOKEN`.
package api

import "time"

// The routes, as patterns of http.ServeMux. A failure is an Error with a status from 400 to 599.
const (
	RouteStatus  = "GET /api/v1/status"  // → Status
	RouteTenants = "GET /api/v1/tenants" // → []Tenant
	RouteEvents  = "GET /api/v1/events"  // → []Event, newest first
	RouteRates   = "GET /api/v1/rates"   // → []Sample, oldest first

	RouteReload       = "POST /api/v1/reload"         // Reload → Reloaded
	RouteKeyRotate    = "POST /api/v1/key/rotate"     // → Done
	RouteUpgrade      = "POST /api/v1/upgrade"        // → Upgraded
	RouteScrub        = "POST /api/v1/scrub"          // → Done
	RouteDriveAdd     = "POST /api/v1/drives/add"     // DriveChange → Done
	RouteDriveReplace = "POST /api/v1/drives/replace" // DriveChange → Done
	RouteDriveRemove  = "POST /api/v1/drives/remove"  // DriveChange → Done
	RouteDriveOffline = "POST /api/v1/drives/offline" // DriveChange → Drive
	RouteDriveOnline  = "POST /api/v1/drives/online"  // DriveChange → Drive
	RouteDriveLocate  = "POST /api/v1/drives/locate"  // Locate → Done

	// These answer once the work has ended.
	RouteScrubWait = "POST /api/v1/scrub/wait"  // starts a scrub → Scrub
	RouteDriveWait = "POST /api/v1/drives/wait" // → Done, when no data is left to move

	RouteVersions = "POST /api/v1/versions"  // Browse → Page
	RouteDownload = "POST /api/v1/downloads" // Object → Link

	RouteMetrics = "GET /metrics" // in Prometheus's formats
)

// The routes that the admin listener serves without the token.
const (
	RouteHealth = "GET /healthz"           // 200 while the process runs
	RouteReady  = "GET /readyz"            // 200 while it serves reads and writes, else 503
	RouteLink   = "GET /download/{ticket}" // what RouteDownload links to
)

// Error is the body of a failure.
type Error struct {
	Message string `json:"error"`
	Status  int    `json:"-"`
}

func (e *Error) Error() string { return e.Message }

// Done says in a sentence what an action did or started.
type Done struct {
	Message string `json:"message"`
}

// Reloaded is the outcome of a reload that was applied.
type Reloaded struct {
	NeedRestart []string `json:"need_restart"` // keys that changed, and keep their old value until then
	// NeedApply names the keys that belong to a grid and differ from it, which only `config apply` changes.
	NeedApply []string `json:"need_apply,omitempty"`
}

// Upgraded gives the pool's format before and after an upgrade.
type Upgraded struct {
	From int `json:"from"`
	To   int `json:"to"`
}

// DriveChange names the drives of an add, a replace or a remove.
type DriveChange struct {
	Drive string `json:"drive,omitempty"` // the path or id of the member that leaves
	Path  string `json:"path,omitempty"`  // the absolute path of the drive that joins
	Class string `json:"class,omitempty"` // of an added drive; empty: as the configuration has it
	Force bool   `json:"force,omitempty"` // erase what the new drive holds

	// For a Path that is NODE:PATH, ImageBytes is the size of an image file that must be created there,
	// and Listed says that the node's configuration has the drive.
	ImageBytes int64 `json:"image_bytes,omitempty"`
	Listed     bool  `json:"listed,omitempty"`
}

// Locate turns a drive's locate light on or off.
type Locate struct {
	Drive string `json:"drive"` // a path or an id
	Off   bool   `json:"off,omitempty"`
}

// Tenant is a tenant's usage. Every version counts.
type Tenant struct {
	Name           string   `json:"name"`
	ID             string   `json:"id"`
	QuotaBytes     int64    `json:"quota_bytes"`      // 0: none
	QuotaUsedBytes int64    `json:"quota_used_bytes"` // Bytes and the parts of unfinished uploads
	Objects        int64    `json:"objects"`
	Bytes          int64    `json:"bytes"`
	Buckets        []Bucket `json:"buckets"`
}

// Bucket is a bucket's usage.
type Bucket struct {
	Name      string    `json:"name"`
	Created   time.Time `json:"created"`
	Versioned bool      `json:"versioned"`
	Objects   int64     `json:"objects"`
	Bytes     int64     `json:"bytes"`

	QuotaBytes     int64 `json:"quota_bytes"` // 0: none
	QuotaUsedBytes int64 `json:"quota_used_bytes"`
}

// Event is a line of the daemon's log.
type Event struct {
	Time    time.Time `json:"time"`
	Level   string    `json:"level"` // info, warn or error
	Message string    `json:"message"`
	Detail  string    `json:"detail"` // key=value pairs
}

// Sample is the S3 traffic of the few seconds up to Time.
type Sample struct {
	Time                   time.Time `json:"time"`
	RequestsPerSecond      float64   `json:"requests_per_second"`
	ErrorsPerSecond        float64   `json:"errors_per_second"` // answers of 500 and over
	ReceivedBytesPerSecond float64   `json:"received_bytes_per_second"`
	SentBytesPerSecond     float64   `json:"sent_bytes_per_second"`
	MedianSeconds          float64   `json:"median_seconds"` // 0 without requests
	P99Seconds             float64   `json:"p99_seconds"`
}

// Browse asks for one page of one folder of a bucket, with every version.
type Browse struct {
	Bucket string  `json:"bucket"`
	Prefix string  `json:"prefix"`
	After  *Marker `json:"after,omitempty"` // the previous page's Next
}

// Marker is a place in a listing.
type Marker struct {
	Key     []byte `json:"key"` // bytes, since a name from the mount need not be UTF-8
	Version string `json:"version"`
}

// Page is up to 200 folders and versions.
type Page struct {
	Folders  []string  `json:"folders"` // whole prefixes, each ending in a slash
	Versions []Version `json:"versions"`
	Next     *Marker   `json:"next,omitempty"`
}

// Version is one version of an object, or a delete marker.
type Version struct {
	Key          string    `json:"key"`
	Version      string    `json:"version"`
	Latest       bool      `json:"latest"`
	DeleteMarker bool      `json:"delete_marker"`
	Bytes        int64     `json:"bytes"`
	Modified     time.Time `json:"modified"`
}

// Object names a version to download.
type Object struct {
	Bucket  string `json:"bucket"`
	Key     string `json:"key"`
	Version string `json:"version,omitempty"` // empty: the latest
}

// Link is a path on the same listener that serves one download, within a minute, without the token.
type Link struct {
	URL string `json:"url"`
}
