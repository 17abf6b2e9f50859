package objects

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// cheapBody is the size up to which a body is stored without first looking up its key. For so few bytes, a
// write that is refused afterwards costs less than a second lookup.
const cheapBody = 128 << 10

// Write describes a new object.
type Write struct {
	// Template gives the headers, metadata, tags, ACL, class and lock.
	Template   record.Version
	Encryption Encryption
	If         Condition
	Form       bool // it came by a browser's POST

	// attributes, if it is set, gives the new version its attributes in the committing
	// transaction. current is the version that it replaces, or nil.
	attributes func(current *record.Version, now record.Time) record.Attributes
}

// Put stores an object.
func (s *Service) Put(ctx context.Context, c Call, w *Write, body Body) (Object, error) {
	k, err := s.admit(&c, w, body.Size)
	if err != nil {
		return Object{}, err
	}
	u, err := s.ingest(ctx, body, &k)
	defer u.Discard()
	if err != nil {
		return Object{}, err
	}
	cause := catalog.CausePut
	if w.Form {
		cause = catalog.CausePost
	}
	return s.publish(ctx, &c, w, &k, u, cause)
}

// admit refuses, before any byte is read, a write that would be refused after
// the last, and chooses its encryption and placement. A negative size is unknown.
func (s *Service) admit(c *Call, w *Write, size int64) (k seal, err error) {
	err = s.store.ViewNoWait(func(tx *store.Tx) error {
		b, err := s.bucket(tx, c)
		if err != nil {
			return err
		}
		if size < 0 || size > cheapBody || c.Actor.Authorize(policy.PutObject, b, c.Key, nil) != nil {
			if _, err := s.checkReplace(tx, c, b, &w.If, size); err != nil {
				return err
			}
		}
		if err := checkTemplate(c, b, &w.Template, size); err != nil {
			return err
		}
		k = w.Encryption.seal()
		return s.protect(c, b, &w.Template, size, &k)
	})
	return k, err
}

// checkReplace returns the version that a write would replace, if it may.
func (s *Service) checkReplace(tx *store.Tx, c *Call, b *catalog.Bucket, condition *Condition, size int64) (*record.Version, error) {
	p, err := catalog.Find(tx, b, c.Key)
	if err != nil {
		return nil, err
	}
	if err := catalog.CheckWrite(c.Actor, b, p); err != nil {
		return nil, err
	}
	current := p.Current()
	if err := condition.check(current); err != nil {
		return nil, err
	}
	if current != nil && b.Versioning != record.VersioningEnabled {
		size -= current.Size
	}
	return current, s.catalog.CheckQuota(tx, b, size)
}

// checkTemplate refuses a new version that is wrong whatever is at its key.
func checkTemplate(c *Call, b *catalog.Bucket, template *record.Version, size int64) error {
	if err := checkKey(c.Key); err != nil {
		return err
	}
	if size > catalog.MaxObjectSize {
		return fault.New(fault.TooLarge, "an object holds at most 5 TiB")
	}
	if template.Retention.Mode != record.Unlocked {
		if err := c.Actor.Authorize(policy.PutObjectRetention, b, c.Key, nil); err != nil {
			return err
		}
	}
	if template.LegalHold != record.HoldUnset {
		if err := c.Actor.Authorize(policy.PutObjectLegalHold, b, c.Key, nil); err != nil {
			return err
		}
	}
	return catalog.CheckVersion(b, template)
}

// publish makes an upload the current version of the call's key.
func (s *Service) publish(ctx context.Context, c *Call, w *Write, k *seal, u upload, cause catalog.Cause) (Object, error) {
	o := Object{Key: c.Key}
	if err := s.checkShards(ctx, c, u); err != nil {
		return o, err
	}
	err := s.update(c, func(e *catalog.Edit, p *catalog.Place) (err error) {
		o.Bucket = e.Bucket
		o.Version, err = commit(e, p, w, k, u, cause)
		return err
	})
	return o, err
}

func commit(e *catalog.Edit, p *catalog.Place, w *Write, k *seal, u upload, cause catalog.Cause) (*record.Version, error) {
	if failed := w.If.check(p.Current()); failed != nil {
		// A refusal comes first, so that it tells nothing about the object.
		if err := catalog.CheckWrite(e.Actor, e.Bucket, p); err != nil {
			return nil, err
		}
		return nil, failed
	}
	v := w.Template
	v.Inode, v.ETag, v.Checksum, v.Encryption = 0, u.etag, u.sum, k.Encryption
	if w.attributes != nil {
		v.Attributes = withoutShadowed(w.attributes(p.Current(), e.Now), v.Metadata)
	}
	var err error
	if v.Content, err = u.Commit(e.Tx); err != nil {
		return nil, err
	}
	return &v, e.Publish(p, &v, cause)
}
