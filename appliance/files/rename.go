package files

import (
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
)

// RenameMode says what becomes of an entry that has the new name.
type RenameMode uint8

// The modes.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Name is a name in a directory.
type Name struct {
	Dir  Inode
	Name string
}

// Rename moves an entry within its bucket, in one step and whatever lies below it.
func (s *Session) Rename(by Caller, from, to Name, mode RenameMode) error {
	source, err := s.node(from.Dir)
	target, targetErr := s.node(to.Dir)
	switch {
	case err != nil || targetErr != nil:
		return errStale()
	case source.bucket == nil || target.bucket == nil || source.bucket.id != target.bucket.id:
		return fault.New(fault.CrossDevice, "a rename can't leave its bucket")
	case target.past != nil:
		return s.checkWritable(target)
	}
	event := newAuditEvent(audit.Put, "rename", by, source)
	replaced, err := s.renameIn(source, s.seek(from.Dir, from.Name), s.seek(to.Dir, to.Name), mode, &event)
	if err == nil {
		s.markRemoved(replaced)
	}
	return s.logEvent(&event, err)
}

func (s *Session) renameIn(source *node, from, to sought, mode RenameMode, event *auditEvent) (replaced *Attr, err error) {
	var places [2]*catalog.Place
	s.names.Lock()
	defer s.names.Unlock()
	err = s.apply(source, func(e *catalog.Edit) (err error) {
		event.by.date(e)
		if places[0], err = s.existingPlace(e.Tx, from); err != nil {
			return err
		}
		if places[1], err = s.placeIn(e.Tx, to); err != nil {
			return err
		}
		if err := s.concern(e.Tx, event.by.Call, places[0].Inode(), places[1].Inode()); err != nil {
			return err
		}
		event.from = event.bucket + "/" + places[0].Key
		defer event.setTarget(places[1])
		replaced, err = s.rename(e, places[0], places[1], mode)
		return err
	})
	if err == nil {
		s.relocate(places)
	}
	return replaced, err
}

func (s *Session) rename(e *catalog.Edit, from, to *catalog.Place, mode RenameMode) (replaced *Attr, err error) {
	switch {
	case mode == NoReplace && to.Exists():
		return nil, fault.Exists
	case mode == Exchange && !to.Exists():
		return nil, errNoEntry()
	case from.Inode() == to.Inode():
		return nil, nil
	case mode == Exchange:
		if err = e.Exchange(from, to); err == nil {
			err = moveDraft(e.Tx, from)
		}
	default:
		if replaced, err = s.lastAttrOf(e, to.Entry); err == nil {
			err = move(e, from, to)
		}
	}
	if err != nil {
		return nil, err
	}
	return replaced, moveDraft(e.Tx, to)
}

func move(e *catalog.Edit, from, to *catalog.Place) error {
	switch {
	case from.Dir != 0 && to.Version != nil:
		return fault.NotDirectory
	case from.Dir == 0 && to.Dir != 0:
		return fault.IsDirectory
	}
	if err := checkLength(to); err != nil {
		return err
	}
	if from.In != to.In {
		if err := keepIfEmptied(e, from.In); err != nil {
			return err
		}
	}
	if from.Dir != 0 {
		if !to.Exists() {
			to.Key, to.Name = to.Key+"/", to.Name+"/"
		}
		return e.MoveDirectory(from, to)
	}
	// To S3 an unpublished file only removes the one that it replaces.
	if from.Version.Unpublished && to.Exists() {
		if err := keepIfEmptied(e, to.In); err != nil {
			return err
		}
	}
	return e.Move(from, to)
}

// relocate points the nodes at the places to which a rename took them. The caller has s.names to itself.
func (s *Service) relocate(places [2]*catalog.Place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range places {
		if p.Dir != 0 {
			clear(s.prefixes)
		}
		if n := s.nodes[p.Inode()]; n != nil && p.Exists() {
			n.location = location{p.In, p.Name}
		}
	}
}
