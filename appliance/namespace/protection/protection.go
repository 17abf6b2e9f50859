// Package protection decides how new bytes are encrypted and where on the drives
// they go. Every writer asks Rules.Decide: S3's uploads, appends and copies, the
// mount, compaction, and the return of a version from a cloud pool.
//
// A bucket's policy demands encryption by refusing the requests that don't ask for
// it. So it is enough for Decide to grant what a request asks.
package protection

import (
	"context"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// Fits reports whether so many bytes can be written with all of a placement's shards.
type Fits func(p chunks.Placement, size int64) bool

// Rules hold the appliance's settings for new bytes. They are safe for concurrent use.
type Rules struct {
	catalog *catalog.Catalog
	fits    Fits

	alwaysEncrypt atomic.Bool
	policy        atomic.Pointer[ilm.Policy]
	changes       atomic.Uint64
}

// New returns rules that encrypt nothing unasked, and know only the default placement.
func New(c *catalog.Catalog, fits Fits) *Rules {
	r := &Rules{catalog: c, fits: fits}
	r.SetPolicy(ilm.Default())
	return r
}

// SetAlwaysEncrypt says whether new bytes are encrypted in every bucket.
func (r *Rules) SetAlwaysEncrypt(always bool) {
	r.alwaysEncrypt.Store(always)
	r.changes.Add(1)
}

// Policy returns the ILM policy in force.
func (r *Rules) Policy() *ilm.Policy { return r.policy.Load() }

// SetPolicy applies a policy to what is written from then on.
func (r *Rules) SetPolicy(p *ilm.Policy) {
	r.policy.Store(p)
	r.changes.Add(1)
}

// Generation is never zero, and grows whenever the rules or a bucket's settings have changed. A writer
// that keeps a decision reads it before the bucket, and decides again when it has grown.
func (r *Rules) Generation() uint64 { return r.changes.Load() + r.catalog.Reconfigurations() }

// Write describes bytes that are about to be stored.
type Write struct {
	Bucket *catalog.Bucket
	Key    string // empty for a file that was reached by none of its names
	// Version gives the metadata, tags, class and links of the version that is to hold the bytes.
	Version *record.Version
	Size    int64 // of that whole version; negative if it isn't known
	// Rewrite says that the bytes take the place of equal ones in Version, which keeps its age.
	Rewrite bool

	// Cipher is the encryption that the request asks for, or that the bytes being added to have.
	Cipher record.Cipher
	// Sealing holds the key of record.CustomerKey.
	Sealing content.Sealing
}

// Decision is how bytes are to be stored.
type Decision struct {
	Cipher record.Cipher
	content.Options
}

// Decide returns the encryption and the placement of a write. It fails with fault.KeyUnavailable if
// the master key is needed and missing. It fails with fault.Unavailable if only a placement that
// lacks drives or room will do; the decision's encryption is then still good.
func (r *Rules) Decide(w *Write) (Decision, error) {
	var d Decision
	switch {
	case w.Cipher == record.CustomerKey:
		d.Cipher, d.Sealing = w.Cipher, w.Sealing
	case w.Cipher == record.MasterKey || w.Bucket.Encrypted || r.alwaysEncrypt.Load():
		d.Cipher, d.Sealing = record.MasterKey, content.MasterSealing()
		if !r.catalog.Content.HasMasterKey() {
			return d, fault.New(fault.KeyUnavailable, "the data must be encrypted, and encryption.key_file is not set")
		}
	}
	wanted, ingest, err := r.wanted(w)
	switch {
	case err != nil || wanted == chunks.Placement{}:
	case r.fits(wanted, w.room()):
		d.Placement, d.OrDefault = wanted, ingest != ilm.Strict
	case ingest == ilm.Strict:
		err = fault.Newf(fault.Unavailable, "ILM demands the placement %q, which lacks drives or room", ilm.Placement{Placement: wanted})
	}
	return d, err
}

// room returns how many bytes must fit the placement. A rewrite may take only a small part of its version.
func (w *Write) room() int64 {
	if w.Rewrite {
		return 0
	}
	return w.Size - w.Version.Content.Size()
}

// wanted returns the placement that ILM names for a write, and how hard to try for it.
func (r *Rules) wanted(w *Write) (chunks.Placement, ilm.Ingest, error) {
	policy := r.Policy()
	if !policy.Places() {
		return chunks.Placement{}, ilm.Balanced, nil
	}
	v, now := *w.Version, record.TimeOf(r.catalog.Now())
	if w.Key == "" {
		v.Links = max(v.Links, 2) // no rule about keys can be applied, as for a file with several names
	}
	if !w.Rewrite {
		v.Size, v.Written, v.LastAccess = w.Size, now, 0
		placement, ingest := policy.AtIngest(w.Bucket, w.Key, &v)
		return placement, ingest, nil
	}
	// Bytes that have their placement must not lose it to a rewrite.
	rules, err := lifecycle.Of(w.Bucket)
	plan := policy.Plan(w.Bucket, &rules, &lifecycle.Subject{Key: w.Key, Version: &v})
	var placement chunks.Placement
	for i, move := range plan.Moves {
		if (i == 0 || move.At <= now) && move.To.Cloud == "" { // until it has left, a version stays where it was last
			placement = move.To.Placement
		}
	}
	return placement, ilm.Strict, err
}

// Share stages a piece for a version that has the same encryption. The piece keeps the
// chunks that are in the placement that was decided, and gets copies of the others.
func (r *Rules) Share(ctx context.Context, piece content.Piece, to content.Options) (*content.Staged, error) {
	shared, err := r.catalog.Content.Compose(ctx, []content.Piece{piece})
	if err != nil || !r.Policy().Places() {
		return shared, err
	}
	pinned := shared.Pin()
	defer pinned.Release()
	unpaced := func(int) error { return nil }
	moved, err := pinned.Relocate(ctx, to.Placement, unpaced)
	if to.OrDefault && chunks.Unplaced(err) {
		moved, err = pinned.Relocate(ctx, chunks.Placement{}, unpaced)
	}
	if moved == nil && err == nil {
		return shared, nil
	}
	shared.Discard()
	return moved, err
}
