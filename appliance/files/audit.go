package files

import (
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// deed gathers a line of the audit log while a request runs.
type deed struct {
	kind      audit.Type
	operation string
	by        Caller
	bucket    string
	key, from string
	version   *record.Version
}

func newDeed(kind audit.Type, operation string, by Caller, n *node) deed {
	d := deed{kind: kind, operation: operation, by: by}
	if n.bucket != nil {
		d.bucket = n.bucket.name
	}
	return d
}

// concerns notes the key that the request acts on, and what that holds.
func (d *deed) concerns(p *catalog.Place) { d.key, d.version = p.Key, p.Version }

// report writes the line, and returns err.
func (s *Session) report(d *deed, err error) error {
	if s.config.Audit == nil {
		return err
	}
	line := audit.Request{
		Type: d.kind, Result: audit.ResultOf(err), Operation: d.operation, Principal: s.actor.Principal(),
		Mount: s.name, UID: d.by.UID, PID: d.by.PID, Bucket: d.bucket, Key: d.key, From: d.from,
	}
	if line.Principal != nil {
		line.Owner = line.Principal.Tenant
	}
	if d.version != nil && !d.version.Unpublished && err == nil {
		line.Version = &d.version.Summary
	}
	s.config.Audit.Client(&line)
	return err
}
