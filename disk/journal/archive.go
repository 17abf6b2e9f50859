package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

const (
	// maxPiece is the size of the stripes that the journal writes. It holds the largest record.
	maxPiece = MaxRecord + 512<<10
	// pieceBuffers is one for a snapshot, and one for whoever holds archive.mu.
	pieceBuffers = 2
	// piecesPerPage bounds what the manifest lists itself, however large the archive grows.
	piecesPerPage = 128
)

// piece is one stripe of the archive: a part of the snapshot, or a segment.
type piece struct {
	first, last uint64 // a segment's records; both zero in the snapshot
	stripe      stripe.Stripe
}

func (p piece) isSegment() bool { return p.last != 0 }

// page is a stripe that lists pieces.
type page struct {
	encoded string
	stripe  stripe.Stripe
}

// archive is the part of the journal that lies in stripes.
type archive struct {
	// mu is held to read pieces as well, so that none is freed meanwhile.
	mu         sync.Mutex
	pieces     []piece // the snapshot's, then the segments
	pages      []page
	unreadable error // in a salvage, why pieces is incomplete
	snapshots  int   // counts those written since the opening

	snapshot atomic.Uint64 // the last record that it includes
	bytes    atomic.Int64  // of all pieces, before parity
	broken   atomic.Bool   // a piece is beyond repair
	stripes  atomic.Pointer[[]stripe.Stripe]
}

func encodePieces(pieces []piece) (b []byte) {
	for _, p := range pieces {
		b = p.stripe.Append(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, p.first), p.last))
	}
	return b
}

func appendDecodedPieces(pieces []piece, b []byte) (_ []piece, err error) {
	for len(b) >= 16 && err == nil {
		p := piece{first: binary.LittleEndian.Uint64(b), last: binary.LittleEndian.Uint64(b[8:])}
		p.stripe, b, err = stripe.Decode(b[16:])
		pieces = append(pieces, p)
	}
	if err != nil || len(b) > 0 {
		return nil, fmt.Errorf("%w: the list of its stripes doesn't decode", ErrDamaged)
	}
	return pieces, nil
}

// loadArchive finds the pieces that the manifest names, and claims their space.
func (j *Journal) loadArchive(ctx context.Context) error {
	j.archive.set(nil, nil, j.manifest.Snapshot)
	var pages []page
	var encoded []byte
	for _, s := range j.manifest.pages {
		err := j.read(ctx, s, func(b []byte) error {
			pages, encoded = append(pages, page{string(b), s}), append(encoded, b...)
			return nil
		})
		if err != nil {
			return err
		}
	}
	pieces, err := appendDecodedPieces(nil, append(encoded, j.manifest.loose...))
	if err != nil {
		return err
	}
	j.archive.set(pieces, pages, j.manifest.Snapshot)
	for _, s := range j.Stripes() {
		if err := j.stripes.Claim(s); err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
	}
	return nil
}

func (a *archive) set(pieces []piece, pages []page, snapshot uint64) {
	a.pieces, a.pages = pieces, pages
	stripes, bytes := make([]stripe.Stripe, 0, len(pieces)+len(pages)), 0
	for _, p := range pieces {
		stripes, bytes = append(stripes, p.stripe), bytes+buffer.RoundUp(p.stripe.Size)
	}
	for _, p := range pages {
		stripes = append(stripes, p.stripe)
	}
	a.snapshot.Store(snapshot)
	a.bytes.Store(int64(bytes))
	a.stripes.Store(&stripes)
}

// Stripes lists all stripes that the manifest leads to. The slice is shared and must not be changed.
func (j *Journal) Stripes() []stripe.Stripe { return *j.archive.stripes.Load() }

// read calls use with a stripe's verified bytes.
func (j *Journal) read(ctx context.Context, s stripe.Stripe, use func([]byte) error) error {
	image, err := j.stripes.Fetch(ctx, s, s.DataShards(), 0)
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, stripe.ErrUnreachable) {
			err = fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		return err
	}
	defer image.Release()
	return use(image.Bytes())
}

// write stores bytes as a new stripe, which is not flushed.
func (j *Journal) write(b []byte) (stripe.Stripe, error) {
	buf, err := j.buffers.Get(j.ctx, len(b))
	if err != nil {
		return stripe.Stripe{}, err
	}
	defer buf.Release()
	return j.stripes.Write(j.ctx, buf, copy(buf.Bytes(), b), j.shape(), space.Journal)
}

func (j *Journal) shape() stripe.Shape {
	return stripe.Shape{Class: j.pool.JournalClass(), Parity: j.pool.Parity()}
}

func (j *Journal) free(stripes []stripe.Stripe) {
	for _, s := range stripes {
		j.stripes.Free(s, s.All())
	}
}

// publish makes pieces the archive, and frees the stripes that it no longer
// has. It takes over fresh, the new stripes among them, even if it fails. Pages
// for which stale holds are written anew. The caller holds archive.mu.
func (j *Journal) publish(pieces []piece, fresh []stripe.Stripe, stale func(stripe.Stripe) bool, edit func(*manifest)) error {
	paged := len(pieces) - len(pieces)%piecesPerPage
	pages, written, err := j.paginate(pieces[:paged], stale)
	fresh = append(fresh, written...)
	if err == nil {
		err = j.pool.Flush(drivesOf(fresh))
	}
	if err != nil {
		j.free(fresh)
		return err
	}
	var snapshot uint64
	err = j.save(func(m *manifest) {
		m.pages, m.loose = nil, encodePieces(pieces[paged:])
		for _, p := range pages {
			m.pages = append(m.pages, p.stripe)
		}
		edit(m)
		snapshot = m.Snapshot
	})
	if err != nil {
		return err // a label may name either set of stripes, so neither is freed
	}
	before := j.Stripes()
	j.archive.set(pieces, pages, snapshot)
	j.free(without(before, j.Stripes()))
	j.keepRoom()
	return nil
}

// paginate returns the pages that list pieces, and the stripes that it had to write for them.
func (j *Journal) paginate(pieces []piece, stale func(stripe.Stripe) bool) (pages []page, written []stripe.Stripe, err error) {
	old := j.archive.pages
	for listed := range slices.Chunk(pieces, piecesPerPage) {
		encoded := encodePieces(listed)
		if i := len(pages); i < len(old) && old[i].encoded == string(encoded) && (stale == nil || !stale(old[i].stripe)) {
			pages = append(pages, old[i])
			continue
		}
		s, err := j.write(encoded)
		if err != nil {
			return nil, written, err
		}
		pages, written = append(pages, page{string(encoded), s}), append(written, s)
	}
	return pages, written, nil
}

func drivesOf(stripes []stripe.Stripe) (drives pool.Set) {
	for _, s := range stripes {
		for _, shard := range s.Shards {
			drives.Add(shard.Drive)
		}
	}
	return drives
}

// address tells a stripe from all others that are allocated with it.
type address struct {
	drive  pool.DriveID
	offset int64
}

func addressOf(s stripe.Stripe) address {
	return address{s.Shards[0].Drive, s.Shards[0].Extents[0].Offset}
}

func without(all, some []stripe.Stripe) []stripe.Stripe {
	drop := make(map[address]bool, len(some))
	for _, s := range some {
		drop[addressOf(s)] = true
	}
	return slices.DeleteFunc(slices.Clone(all), func(s stripe.Stripe) bool { return drop[addressOf(s)] })
}
