package files

import (
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// auditEvent collects what the audit log will say about a request, while that request runs.
type auditEvent struct {
	kind      audit.Type
	operation string
	by        Caller
	bucket    string
	key, from string
	version   *record.Version
}

func newAuditEvent(kind audit.Type, operation string, by Caller, n *node) auditEvent {
	event := auditEvent{kind: kind, operation: operation, by: by}
	if n.bucket != nil {
		event.bucket = n.bucket.name
	}
	return event
}

// setTarget notes the key that the request acts on, and the version at that key.
func (event *auditEvent) setTarget(p *catalog.Place) { event.key, event.version = p.Key, p.Version }

// logEvent writes the event to the audit log with err as its outcome, and returns err.
func (s *Session) logEvent(event *auditEvent, err error) error {
	if s.config.Audit == nil {
		return err
	}
	line := audit.Request{
		Type: event.kind, Result: audit.ResultOf(err), Operation: event.operation, Principal: s.actor.Principal(),
		Mount: s.name, UID: event.by.UID, PID: event.by.PID, Bucket: event.bucket, Key: event.key, From: event.from,
	}
	if line.Principal != nil {
		line.Owner = line.Principal.Tenant
	}
	if event.version != nil && !event.version.Unpublished && err == nil {
		line.Version = &event.version.Summary
	}
	s.config.Audit.Client(&line)
	return err
}
