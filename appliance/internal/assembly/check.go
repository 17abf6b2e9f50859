package assembly

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Check verifies the journal, the index, the namespace, the reference counts
// and the free map against each other. It reads no object's bytes, and clients
// must not be writing. The error joins the problems that it finds.
func (c *Parts) Check(ctx context.Context) error {
	var problems fsck.List
	var missing []chunks.ID
	err := errors.Join(c.Engine.Check(ctx), c.Store.View(func(tx *store.Tx) (err error) {
		missing, err = c.checkRecords(ctx, tx, problems.Add, problems.Add)
		return err
	}))
	lost, failure := c.Owners(ctx, missing, fsck.MaxListed)
	for _, name := range lost {
		problems.Add(fmt.Errorf("some bytes of %q are lost: restore it or delete it", name))
	}
	return errors.Join(err, failure, problems.Err())
}

// checkRecords checks the namespace, and then the references that its records hold. It returns
// some of the chunks that they name in vain.
func (c *Parts) checkRecords(ctx context.Context, tx *store.Tx, namespace, references fsck.Report) (missing []chunks.ID, err error) {
	checker := c.Content.NewChecker(tx, references)
	err = c.eachHolder(tx, namespace, func(name func() string, held content.Content) error {
		if err := checker.Hold(held); err != nil {
			namespace.Problem("%s: %w", name(), err)
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	return checker.Finish()
}

// Owners names up to limit of the objects, parts and open files that have bytes in some chunks.
func (c *Parts) Owners(ctx context.Context, ids []chunks.ID, limit int) (names []string, err error) {
	if len(ids) == 0 {
		return nil, nil
	}
	wanted := make(map[chunks.ID]bool, len(ids))
	for _, id := range ids {
		wanted[id] = true
	}
	err = c.Store.View(func(tx *store.Tx) error {
		names = nil
		return c.eachHolder(tx, func(error) {}, func(name func() string, held content.Content) error {
			uses, err := c.Content.Uses(tx, held, func(id chunks.ID) bool { return wanted[id] })
			if err != nil && fault.CodeOf(err) != fault.Damaged {
				return err
			}
			if (uses || err != nil) && len(names) < limit {
				names = append(names, name())
			}
			return ctx.Err()
		})
	})
	return names, err
}

// eachHolder calls visit with every record that holds a content, and reports those that are wrong.
func (c *Parts) eachHolder(tx *store.Tx, report fsck.Report, visit func(name func() string, held content.Content) error) error {
	partBytes := func(b *catalog.Bucket) (int64, error) { return objects.CheckUploads(tx, b, report) }
	err := c.Catalog.Check(tx, report, partBytes, func(b *catalog.Bucket, key string, v *record.Version) error {
		return visit(func() string {
			if b.Versioned() {
				return b.Name + "/" + key + "?versionId=" + v.ID().String()
			}
			return b.Name + "/" + key
		}, v.Content)
	})
	if err == nil {
		err = files.EachContent(tx, report, visit)
	}
	if err != nil {
		return err
	}
	return objects.EachPart(tx, func(upload record.ID, p *record.Part, damage error) error {
		if report(damage); damage != nil {
			return nil
		}
		return visit(func() string { return fmt.Sprintf("part %d of upload %s", p.Number, objects.FormatUploadID(upload)) }, p.Content)
	})
}
