package objects

import (
	"context"
	"crypto/md5"
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/content"
)

// Digests are a body's MD5, and its checksum if one was asked for.
type Digests struct{ MD5, Sum []byte }

// Direct has another node of the grid read a body, store it in an intake, and compute its digests.
type Direct func(context.Context, *content.Intake, checksum.Algorithm) (Digests, error)

func (s *Service) storeDirect(ctx context.Context, body Body, options content.Options) (*content.Staged, Digests, error) {
	in := s.content.NewIntake(options)
	defer in.Discard()
	d, err := body.Direct(ctx, in, body.Algorithm)
	if err != nil {
		return nil, d, err
	}
	if len(d.MD5) != md5.Size || body.Algorithm != checksum.None && len(d.Sum) != body.Algorithm.Size() || body.Size >= 0 && in.Size() != body.Size {
		return nil, d, fmt.Errorf("a node has stored %d of %d bytes, with digests of %d and %d", in.Size(), body.Size, len(d.MD5), len(d.Sum))
	}
	staged, err := in.Finish()
	return staged, d, err
}

// OnDrives reports whether the bytes are read from the pool's drives, and not from a cloud pool.
func (o *Opened) OnDrives() bool { return o.remote == nil }

// Outlet offers a range of the bytes, which must be on the drives, to another node of the grid.
func (o *Opened) Outlet(offset, length int64) (*content.Outlet, error) {
	return o.pinned.Outlet(offset, length, o.seal.options.Sealing)
}
