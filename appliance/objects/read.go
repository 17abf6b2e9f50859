package objects

import (
	"context"
	"io"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func (s *Service) find(tx *store.Tx, c *Call) (o Object, err error) {
	o.Key = c.Key
	if o.Bucket, err = s.bucket(tx, c); err != nil {
		return o, err
	}
	p, err := catalog.Find(tx, o.Bucket, c.Key)
	if err != nil {
		return o, err
	}
	o.Version, err = version(tx, c, o.Bucket, p)
	return o, err
}

func (o Object) name() string { return o.Bucket.NameOf(o.Key, o.Version) }

// Stat returns the version that the call names. If that is a delete marker, it
// comes with the error.
func (s *Service) Stat(c Call) (o Object, err error) {
	err = s.store.View(func(tx *store.Tx) error {
		o, err = s.find(tx, &c)
		return err
	})
	if err == nil {
		s.touch(o)
	}
	return o, err
}

// CheckKey checks the caller's SSE-C key. An object without one must be read without one.
func (o Object) CheckKey(customer *keyring.Key) error {
	_, err := sealOf(o.Version.Encryption, customer)
	return err
}

// Opened is an object whose bytes stay readable until Close, whatever happens to its key.
type Opened struct {
	Object
	pinned *content.Pinned
	remote *cloud.Copy // if the bytes are only there
	seal   seal
}

// open runs find in a view to fill in an Opened. After an error the Opened holds no pin.
func (s *Service) open(find func(*store.Tx, *Opened) error) (*Opened, error) {
	o := new(Opened)
	err := s.content.View(func(tx *store.Tx) error {
		o.Close()
		return find(tx, o)
	})
	if err != nil {
		o.Close()
	}
	return o, err
}

// pin keeps the bytes of o's version readable.
func (s *Service) pin(tx *store.Tx, o *Opened) (err error) {
	o.remote = nil
	if o.Version.Remote.Only {
		if o.remote, err = s.clouds.Open(tx, o.Version, o.name()); err != nil {
			return err
		}
	}
	o.pinned, err = s.content.Pin(tx, o.Version.Content)
	return err
}

// Open is Stat for reading the bytes. Its result is never nil, and must be closed unless there is an error.
func (s *Service) Open(c Call, customer *keyring.Key) (*Opened, error) {
	o, err := s.open(func(tx *store.Tx, o *Opened) (err error) {
		if o.Object, err = s.find(tx, &c); err != nil {
			return err
		}
		if o.seal, err = sealOf(o.Version.Encryption, customer); err != nil {
			return err
		}
		return s.pin(tx, o)
	})
	if err != nil {
		o.Close()
		return o, err
	}
	s.touch(o.Object)
	return o, nil
}

// Send writes a range of the bytes to w.
func (o *Opened) Send(ctx context.Context, w io.Writer, offset, length int64) error {
	if o.remote != nil {
		r := o.remote.NewReader(ctx, offset, length)
		defer r.Close()
		_, err := io.Copy(w, r)
		return err
	}
	return o.pinned.Send(ctx, w, offset, length, o.seal.options.Sealing)
}

// ReadAt fills dst from offset; it reads less only at the end or with an error.
func (o *Opened) ReadAt(ctx context.Context, dst []byte, offset int64) (int, error) {
	if o.remote != nil {
		return o.remote.ReadAt(ctx, dst, offset)
	}
	return o.pinned.ReadAt(ctx, dst, offset, o.seal.options.Sealing)
}

// NewReader returns a reader of a range of the bytes.
func (o *Opened) NewReader(ctx context.Context, offset, length int64) io.ReadCloser {
	if o.remote != nil {
		return o.remote.NewReader(ctx, offset, length)
	}
	return o.pinned.NewReader(ctx, offset, length, o.seal.options.Sealing)
}

// Close lets go of the bytes. It may be called twice.
func (o *Opened) Close() {
	o.pinned.Release()
	o.remote.Close()
}

// touch renews a version's last access time if its bucket keeps them. The read
// neither waits for that to be durable nor fails with it.
func (s *Service) touch(o Object) {
	if !s.catalog.TouchDue(o.Bucket, o.Version) {
		return
	}
	err := s.ChangeExact(o.Exact(), (*catalog.Edit).Touch)
	if err != nil && fault.CodeOf(err) == fault.Internal {
		s.log.Warn("the last access time was not saved", "bucket", o.Bucket.Name, "key", o.Key, "error", err)
	}
}

// Amend changes the tags, ACL or lock of the version that the call names. change
// runs inside the transaction, on a copy.
func (s *Service) Amend(c Call, bypassGovernance bool, change func(*catalog.Bucket, *record.Version) error) (Object, error) {
	o := Object{Key: c.Key}
	err := s.update(&c, func(e *catalog.Edit, p *catalog.Place) error {
		v, err := version(e.Tx, &c, e.Bucket, p)
		o.Bucket, o.Version = e.Bucket, v
		if err != nil {
			return err
		}
		o.Version = v.Clone()
		if err := change(e.Bucket, o.Version); err != nil {
			return err
		}
		return e.Amend(p, v, o.Version, catalog.Amendment{BypassGovernance: bypassGovernance, ThisKeyOnly: true})
	})
	return o, err
}
