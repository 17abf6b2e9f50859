package files

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// bytes holds an open file's data. Until the first change the data is in base, or in remote if it is only
// in a cloud pool. After that it is in draft.
type bytes struct {
	base   *content.Pinned
	remote *cloud.Copy
	draft  *content.Draft
	fetch  *fetch // of remote, once a writer has asked for it
}

// bytesOf pins the data of a version that was read in tx, so that it stays readable afterwards.
func (s *Service) bytesOf(tx *store.Tx, in *catalog.Bucket, key string, v *record.Version) (b bytes, err error) {
	if v.Remote.Only {
		b.remote, err = s.config.Clouds.Open(tx, v, in.NameOf(key, v))
	} else {
		b.base, err = s.content.Pin(tx, v.Content)
	}
	return b, err
}

func (b *bytes) release() {
	b.stopFetch()
	if b.draft != nil {
		b.draft.Close()
	}
	b.base.Release()
	b.remote.Close()
	*b = bytes{}
}

func (b *bytes) size() int64 {
	switch {
	case b.draft != nil:
		return b.draft.Size()
	case b.remote != nil:
		return b.remote.Size()
	}
	return b.base.Size()
}

func (b *bytes) allocated() int64 {
	switch {
	case b.draft != nil:
		return b.draft.Allocated()
	case b.remote != nil:
		return 0
	}
	return b.base.Content().Allocated()
}

func (b *bytes) readAt(dst []byte, offset int64) (int, error) {
	switch {
	case b.draft != nil:
		return b.draft.ReadAt(context.Background(), dst, offset)
	case b.remote != nil:
		return b.remote.ReadAt(context.Background(), dst, offset)
	}
	return b.base.ReadAt(context.Background(), dst, offset, content.Sealing{})
}

// pin returns the bytes as they are now, for another file to share.
func (b *bytes) pin() (*content.Pinned, error) {
	switch {
	case b.draft != nil:
		return b.draft.Pin(context.Background())
	case b.remote != nil:
		return nil, fault.New(fault.CrossDevice, "the file's bytes are in a cloud pool")
	}
	return b.base.Clone(), nil
}

// layout tells data from holes.
type layout interface {
	SeekData(ctx context.Context, offset int64) (int64, error)
	SeekHole(ctx context.Context, offset int64) (int64, error)
}

func (b *bytes) layout() layout {
	switch {
	case b.draft != nil:
		return b.draft
	case b.remote != nil:
		return withoutHoles(b.remote.Size())
	}
	return b.base
}

// withoutHoles is the layout of a file that has no holes. Its value is the file's size.
type withoutHoles int64

func (size withoutHoles) SeekData(_ context.Context, offset int64) (int64, error) {
	if offset < 0 || offset >= int64(size) {
		return 0, fault.NoData
	}
	return offset, nil
}

func (size withoutHoles) SeekHole(ctx context.Context, offset int64) (int64, error) {
	_, err := size.SeekData(ctx, offset)
	return int64(size), err
}
