package scanner

import (
	"context"
	"syscall"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
)

func exact(b *catalog.Bucket, s *lifecycle.Subject) objects.Exact {
	return objects.Object{Bucket: b, Key: s.Key, Version: s.Version}.Exact()
}

func errChanged() error {
	return fault.New(fault.NoSuchVersion, "the version has changed since it was seen")
}

// replan returns a version's plan as the transaction sees it, unless the version's place in its history has changed.
func (c *Scanner) replan(e *catalog.Edit, p *catalog.Place, v *record.Version, seen lifecycle.Subject) (ilm.Plan, error) {
	current, err := catalog.VersionAt(e.Tx, e.Bucket, p, record.Current)
	if err != nil {
		return ilm.Plan{}, err
	}
	if current == nil || (current.Written == v.Written) != (seen.Replaced == 0) {
		return ilm.Plan{}, errChanged()
	}
	rules, err := lifecycle.Of(e.Bucket)
	seen.Version = v
	if err == nil && seen.Replaced != 0 {
		err = recheckHistory(e, p, &seen, current, rules.MostSpared())
	}
	return c.Objects.Policy().Plan(e.Bucket, &rules, &seen), err
}

// recheckHistory looks again at a noncurrent version's place in its history, because newer versions may
// have been removed since the scan saw it.
func recheckHistory(e *catalog.Edit, p *catalog.Place, seen *lifecycle.Subject, current *record.Version, mostSpared int) error {
	newest, err := catalog.VersionAsOf(e.Tx, e.Bucket, p, seen.Newest)
	if err != nil {
		return err
	}
	if newest == nil || newest.Written != seen.Newest { // the version may have been current again meanwhile
		seen.Replaced = current.Written
	}
	seen.Newer, err = catalog.CountNewer(e.Tx, e.Bucket, p.Key, seen.Version.Written, min(seen.Newer, mostSpared))
	return err
}

// checkIdle fails if a version has bytes that exist nowhere else yet: for the mirror, or from a writer on the mount.
func checkIdle(e *catalog.Edit, p *catalog.Place, v *record.Version) error {
	unsent := v.Replication == record.MirrorPending || v.Replication == record.MirrorFailed
	if unsent && e.Bucket.Settings[record.SettingReplication] != nil {
		return errChanged()
	}
	if v != p.Version {
		return nil
	}
	writing, err := files.HasDraft(e.Tx, v.Inode)
	if writing {
		return errChanged()
	}
	return err
}

// end deletes a version, or expires a current one.
func (c *Scanner) end(b *catalog.Bucket, s *lifecycle.Subject) error {
	var cause ilm.Cause
	err := c.Objects.ChangeExact(exact(b, s), func(e *catalog.Edit, p *catalog.Place, v *record.Version) error {
		plan, err := c.replan(e, p, v, *s)
		cause = plan.End
		if err != nil {
			return err
		}
		if cause.At > e.Now {
			return errChanged()
		}
		if err := checkIdle(e, p, v); err != nil {
			return err
		}
		return remove(e, p, v, s.Replaced == 0, cause.Authority)
	})
	if err == nil {
		c.audit(audit.ILMDelete, b, s, cause, "")
	}
	return err
}

func remove(e *catalog.Edit, p *catalog.Place, v *record.Version, current bool, by ilm.Authority) error {
	if current {
		older, err := catalog.VersionAsOf(e.Tx, e.Bucket, p, v.Written-1)
		switch {
		case err != nil:
			return err
		case v.DeleteMarker && older != nil:
			return errChanged()
		case by == ilm.ByLifecycle && !v.DeleteMarker:
			_, err := e.Remove(p)
			return err
		case older != nil: // without a marker it would come back
			if err := e.Cover(p); err != nil {
				return err
			}
		}
	}
	_, err := e.RemoveVersion(p, v.ID(), false)
	return err
}

func (c *Scanner) audit(kind audit.Type, b *catalog.Bucket, s *lifecycle.Subject, cause ilm.Cause, locations string) {
	c.Audit.ILM(audit.ILMEvent{
		Type: kind, Tenant: b.Tenant, Bucket: b.Name, Key: s.Key, Version: &s.Version.Summary,
		Rule: string(cause.Authority) + ": " + cause.Rule, Locations: locations,
	})
}

// tierable reports whether a version can go to a cloud pool. Bytes under a
// customer's key can't be read, and a symbolic link or an empty file gains nothing.
func tierable(v *record.Version) bool {
	regular := v.Attributes.Mode == 0 || v.Attributes.Mode&syscall.S_IFMT == syscall.S_IFREG
	return v.Remote.Only || regular && v.Encryption.Cipher != record.CustomerKey && v.Content.Allocated() > 0
}

// place brings a version to a placement. The old bytes go only in the
// transaction that makes the new ones the version's.
func (s *scan) place(ctx context.Context, b *catalog.Bucket, subject *lifecycle.Subject, move ilm.Move) error {
	if v := subject.Version; move.To.Cloud != "" && !tierable(v) || v.Placement == move.To.String() && v.Class == move.StorageClass {
		return nil
	}
	for _, pool := range []string{move.To.Cloud, subject.Version.Remote.Pool} {
		if err := s.unreachable[pool]; err != nil {
			return err
		}
	}
	source, err := s.Objects.OpenExact(exact(b, subject))
	if err != nil {
		return err
	}
	defer source.Close()
	from := source.Version.Remote
	switch move.To.Cloud {
	case "":
		var staged *content.Staged
		staged, err = s.Objects.Relocate(ctx, source, move.To.Placement, func(int) error { return s.pace(ctx) })
		defer staged.Discard()
		if err == nil {
			err = s.settle(source, subject, move, staged, record.Remote{})
		}
	case from.Pool:
		err = s.settle(source, subject, move, nil, from)
	default:
		err = s.Clouds.Upload(ctx, move.To.Cloud, source.ReaderAt(ctx), source.Version.Size, func(r record.Remote) error {
			return s.settle(source, subject, move, nil, r)
		})
	}
	if name := cloud.Unreachable(err); name != "" {
		s.unreachable[name] = err
	}
	if err == nil {
		s.audit(audit.RulesMet, b, subject, move.Cause, move.To.String())
	}
	return err
}

// settle records a version's new placement. Its bytes become the staged or the remote ones. If there are
// neither, they stay as they are.
func (c *Scanner) settle(source *objects.Opened, seen *lifecycle.Subject, move ilm.Move, staged *content.Staged, remote record.Remote) error {
	return c.Objects.ChangeExact(source.Exact(), func(e *catalog.Edit, p *catalog.Place, v *record.Version) error {
		plan, err := c.replan(e, p, v, *seen)
		if err != nil {
			return err
		}
		if plan.Now(e.Now).To != move.To || !v.Content.Equal(source.Version.Content) || v.Remote != source.Version.Remote {
			return errChanged()
		}
		placed := v.Clone()
		placed.Placement, placed.Class, placed.Remote = move.To.String(), move.StorageClass, remote
		switch {
		case staged != nil:
			if placed.Content, err = staged.Commit(e.Tx); err != nil {
				return err
			}
		case remote == v.Remote:
			return e.Amend(p, v, placed, catalog.Amendment{})
		default:
			e.Tx.Freeing()
			cloud.Keep(e.Tx, remote)
			placed.Content = content.Content{}
		}
		if err := c.Catalog.Content.Drop(e.Tx, v.Content); err != nil {
			return err
		}
		return e.Amend(p, v, placed, catalog.Amendment{})
	})
}
