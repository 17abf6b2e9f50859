package api

import "time"

// The routes for the machines that mount. A single machine serves them if it has [grid].
const (
	RouteClients      = "GET /api/v1/clients"         // → []MountClient
	RouteClientToken  = "POST /api/v1/clients/token"  // NewMountToken → Token
	RouteClientRevoke = "POST /api/v1/clients/revoke" // Revocation → Done
)

// NewMountToken asks for a token that admits one client.
type NewMountToken struct {
	NewToken
	Tenant string `json:"tenant"` // its name
}

// Revocation names the client to shut out.
type Revocation struct {
	Name string `json:"name"`
}

// MountClient is a machine that may mount a tenant's buckets.
type MountClient struct {
	Name     string         `json:"name"`
	Tenant   string         `json:"tenant"` // empty if that has been removed
	TenantID string         `json:"tenant_id"`
	Admitted time.Time      `json:"admitted"`
	Sessions []MountSession `json:"sessions"`
}

// MountSession is one mount of a client or a node, as the head knows it.
type MountSession struct {
	Node    string `json:"node,omitempty"` // absent for a client's
	Path    string `json:"path"`           // on that machine, as it says
	Tenant  string `json:"tenant"`
	Bucket  string `json:"bucket,omitempty"`
	Address string `json:"address,omitempty"`
	State   string `json:"state"`

	LastHeard time.Time `json:"last_heard,omitzero"`
	OpenFiles int       `json:"open_files"`
	Locks     int       `json:"locks"`
}
