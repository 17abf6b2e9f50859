// Package s3api serves the S3 protocol in StorageGRID's dialect.
//
// Every request takes the one path of (*request).serve: parse, find the operation's row in the table,
// authenticate with package authn, and run the row's handler, which makes one call into the core and
// encodes the answer. The core authorizes that call inside its transaction, with the permission that
// the row names.
package s3api

import (
	"cmp"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/authn"
	"github.com/basaltstore/basalt/s3api/s3select"
)

// Config is what a Handler needs. Audit, Observe and Ready may be nil.
type Config struct {
	Objects    *objects.Service
	Services   *services.Services
	Identities *identity.Registry
	Audit      *audit.Log
	Options    Options
	Now        func() time.Time
	Log        *slog.Logger
	// MemoryBytes is what the server lets all clients hold. Queries of S3 Select get five eighths of it.
	MemoryBytes int64

	// Observe hears of every request once it has been answered.
	Observe func(operation string, status int, received, sent int64, took time.Duration)
	// Ready returns why the appliance can't serve, for the health check.
	Ready func() error
}

// Options are the settings that can change while requests are served.
type Options struct {
	Domains        []string // in lower case; a host below one names a bucket
	Regions        []string // at least one; the first is the default
	TrustedProxies []netip.Prefix

	AllowLegacyCompliance bool
	AllowInsecureSSEC     bool
}

// Handler answers S3 requests.
type Handler struct {
	config        Config
	options       atomic.Pointer[Options]
	table         map[route]*operation
	authenticator *authn.Authenticator
	requests      sync.Pool
	pages         sync.Pool // of *[]byte, for the XML of listings
	selects       *s3select.Runner

	lastID         atomic.Uint64
	documentBytes  atomic.Int64 // see maxDocumentMemory
	anonymousBytes atomic.Int64 // see maxAnonymousMemory
}

// New returns a handler.
func New(config Config) *Handler {
	h := &Handler{config: config, table: newTable(), selects: s3select.NewRunner(config.MemoryBytes / 8 * 5)}
	h.authenticator = authn.New(config.Identities)
	h.requests.New = func() any { return new(request) }
	h.lastID.Store(rand.Uint64()>>2 | 1<<62)
	h.SetOptions(config.Options)
	return h
}

// SetOptions applies to every request that begins from now on.
func (h *Handler) SetOptions(options Options) { h.options.Store(&options) }

func (h *Handler) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	r, _ := h.requests.Get().(*request)
	r.begin(h, w, in)
	err := r.serve()
	cutShort := err != nil && r.status != 0
	if err != nil {
		r.fail(r.confirmed(err))
	}
	r.end()
	h.requests.Put(r)
	if cutShort {
		// The status has gone out, so only a broken connection can tell the client.
		panic(http.ErrAbortHandler)
	}
}

// confirmed returns a request's error if this node may still give it. A head that has been deposed
// doesn't know the newest keys and settings, and takes data that its successor has moved for lost.
func (r *request) confirmed(err error) error {
	if r.status != 0 || errors.Is(err, fault.Unavailable) {
		return err
	}
	return cmp.Or(r.objects.CheckLease(), err)
}
