package objects

import (
	"context"
	"errors"
	"io"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Exact identifies one particular version, and never matches another that has since taken its place.
// Background work uses it, and asks no permission.
type Exact struct {
	Bucket, Key string
	Version     record.VersionID
	Written     record.Time
}

// Exact returns the name of the object's version.
func (o Object) Exact() Exact { return Exact{o.Bucket.Name, o.Key, o.Version.ID(), o.Version.Written} }

// find returns the version, or fault.NoSuchVersion.
func (x Exact) find(tx *store.Tx, c *catalog.Catalog) (*catalog.Place, Object, error) {
	b, err := c.Bucket(tx, x.Bucket)
	o := Object{Bucket: b, Key: x.Key}
	var p *catalog.Place
	if err == nil {
		p, err = catalog.Find(tx, b, x.Key)
	}
	if err == nil {
		o.Version, err = catalog.VersionAt(tx, b, p, x.Version)
	}
	if errors.Is(err, fault.NoSuchBucket) || err == nil && (o.Version == nil || o.Version.Written != x.Written) {
		err = fault.New(fault.NoSuchVersion, "the version has gone")
	}
	return p, o, err
}

// OpenExact is Open that leaves the last access time alone. It fails with fault.NoSuchVersion if the version has gone.
func (s *Service) OpenExact(x Exact) (*Opened, error) {
	return s.open(func(tx *store.Tx, o *Opened) (err error) {
		if _, o.Object, err = x.find(tx, s.catalog); err != nil {
			return err
		}
		return s.pin(tx, o)
	})
}

// ChangeExact runs change on a version, and doesn't wait for the drives. It
// fails with fault.NoSuchVersion if the version has gone.
func (s *Service) ChangeExact(x Exact, change func(*catalog.Edit, *catalog.Place, *record.Version) error) error {
	var edit *catalog.Edit
	err := s.store.UpdateNoWait(func(tx *store.Tx) error {
		p, o, err := x.find(tx, s.catalog)
		if err != nil {
			return err
		}
		edit = s.catalog.Edit(tx, catalog.System{}, o.Bucket)
		return change(edit, p, o.Version)
	})
	if err == nil {
		s.catalog.Announce(edit)
	}
	return err
}

// ReaderAt returns the bytes for those who need an io.ReaderAt.
func (o *Opened) ReaderAt(ctx context.Context) io.ReaderAt { return readerAt{ctx, o} }

type readerAt struct {
	ctx context.Context
	*Opened
}

func (r readerAt) ReadAt(dst []byte, offset int64) (int, error) {
	return r.Opened.ReadAt(r.ctx, dst, offset)
}
