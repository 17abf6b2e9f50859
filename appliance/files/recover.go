package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// recoverDrafts publishes every saved draft, as a local file system would show
// what was written before a crash. One that the bucket refuses is dropped, as it
// would have been at its close. One that fails for another reason waits for the
// next start. One whose mount may return is held for it.
func (s *Service) recoverDrafts() error {
	var inodes []Inode
	err := s.store.ViewNoWait(func(tx *store.Tx) error {
		inodes = nil
		return eachDraft(tx, func(id Inode, _ []byte) error {
			inodes = append(inodes, id)
			return nil
		})
	})
	for _, id := range inodes {
		if held, failure := s.holdDraft(id); held {
			continue
		} else if failure != nil {
			s.config.Log.Error("a file that was being written can't be kept for its mount", "inode", id, "error", failure)
		}
		event := auditEvent{kind: audit.Put, operation: "recover"}
		failure := s.recoverDraft(id, &event, s.publishSaved)
		if audit.ResultOf(failure) == audit.Denied {
			s.config.Log.Error("unpublished changes to a file were dropped", "bucket", event.bucket, "key", event.key, "error", failure)
			failure = s.recoverDraft(id, new(auditEvent), s.dropSaved)
		}
		if failure != nil {
			s.config.Log.Error("a file that was being written stays unpublished", "bucket", event.bucket, "key", event.key, "error", failure)
		}
	}
	return err
}

// recoverDraft calls resolveDraft with a saved draft and its file's place. If the file is gone, it drops
// the draft instead.
func (s *Service) recoverDraft(id Inode, event *auditEvent, resolveDraft func(*catalog.Edit, *catalog.Place, *savedDraft, *auditEvent) error) error {
	var session *Session
	err := s.store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Freeing()
		saved, err := getDraft(tx, id)
		if saved == nil {
			return err
		}
		p, err := s.placeOf(tx, &node{id: id, location: saved.location})
		if errors.Is(err, fault.Stale) {
			return dropDraft(tx, s.content, id)
		} else if err != nil {
			return err
		}
		b, err := s.catalog.Bucket(tx, saved.bucket)
		if err != nil {
			return err
		}
		event.bucket, event.key, session = b.Name, p.Key, s.newSession("recovery", Scope{Tenant: b.Tenant})
		if session.actor.Principal() == nil {
			return errors.New("its tenant is not in the configuration")
		}
		return resolveDraft(s.catalog.Edit(tx, session.actor, b), p, saved, event)
	})
	if session == nil || event.kind == "" {
		return err
	}
	return session.logEvent(event, err)
}

func (s *Service) publishSaved(e *catalog.Edit, p *catalog.Place, saved *savedDraft, event *auditEvent) error {
	e.Tx.Delete(draftKey(p.Inode())) // its reference on the content goes to the version
	own := saved.version
	if own == nil {
		own = p.Version
	}
	event.version = successor(p.Version, own, saved.described)
	return e.Publish(p, event.version, catalog.CausePut)
}

func (s *Service) dropSaved(e *catalog.Edit, p *catalog.Place, _ *savedDraft, _ *auditEvent) error {
	if err := dropDraft(e.Tx, s.content, p.Inode()); err != nil || !p.Version.Unpublished {
		return err
	}
	return discard(e, p)
}
