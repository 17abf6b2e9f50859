package cloud

import (
	"context"
	"errors"
	"io"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// The ranges that ReadAt asks for grow between these sizes while reads are sequential.
const (
	leastAhead = 4 * frameSize
	mostAhead  = 1024 * frameSize
)

// ErrClosed reports a ReadAt that Close overtook.
var ErrClosed = errors.New("the copy in the cloud pool has been closed")

// Copy is a version's bytes in a cloud pool. They are not deleted before Close.
// It is safe for concurrent use.
type Copy struct {
	frames
	pools   *Pools
	remote  record.Remote
	owner   string
	release func()

	alive context.Context // ends with Close
	end   context.CancelFunc

	turn   chan struct{}      // a lock that a waiter can give up; it guards the rest
	stream *stream            // ReadAt's
	abort  context.CancelFunc // ends that stream's request
	ahead  int64
}

// Open keeps the copy of a version that was read in tx, and contacts nothing yet.
// owner names the version if the copy is lost. In a view Open may return content.ErrMoved.
func (p *Pools) Open(tx *store.Tx, v *record.Version, owner string) (*Copy, error) {
	release := p.hold(v.Remote.Key)
	p.mu.Lock()
	late := tx.Seq() < p.purged
	p.mu.Unlock()
	if late {
		release()
		return nil, content.ErrMoved
	}
	c := &Copy{frames: newFrames(v.Remote.Secret, v.Size), pools: p, remote: v.Remote, owner: owner, release: release, turn: make(chan struct{}, 1)}
	c.alive, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Size returns the length of the plain bytes.
func (c *Copy) Size() int64 { return c.size }

// Close ends the calls of ReadAt that are under way. It may be called twice, and on nil.
func (c *Copy) Close() {
	if c == nil {
		return
	}
	c.end()
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	c.dropStream()
	c.release()
}

func (c *Copy) dropStream() {
	if c.stream != nil {
		_ = c.stream.Close() // nothing was written
		c.abort()
		c.stream = nil
	}
}

// NewReader returns a reader of a range, which makes one request.
func (c *Copy) NewReader(ctx context.Context, offset, length int64) io.ReadCloser {
	return &stream{ctx: ctx, source: c, at: offset, end: offset + length}
}

// Fetch brings all the bytes to the drives.
func (c *Copy) Fetch(ctx context.Context, into *content.Store, options content.Options) (*content.Staged, error) {
	r := c.NewReader(ctx, 0, c.size)
	defer r.Close()
	return into.Ingest(ctx, r, c.size, options)
}

// ReadAt fills dst from offset. It reads less only at the end, or with an error.
func (c *Copy) ReadAt(ctx context.Context, dst []byte, offset int64) (n int, _ error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	dst = dst[:max(min(int64(len(dst)), c.size-offset), 0)]
	for retried := false; n < len(dst); {
		at := offset + int64(n)
		fresh := c.stream == nil || c.stream.at != at || c.stream.end == at
		if fresh {
			c.restart(at, int64(len(dst)-n))
		}
		// The stream outlives this call, so ctx may end it only during the call.
		detach := context.AfterFunc(ctx, c.abort)
		read, err := c.stream.Read(dst[n:])
		detach()
		n += read
		if err == nil {
			continue
		}
		c.dropStream()
		switch {
		case c.alive.Err() != nil:
			return n, ErrClosed
		case fresh || retried || ctx.Err() != nil:
			return n, err
		}
		retried = true // a server may have closed a stream that stood idle
	}
	return n, nil
}

func (c *Copy) restart(at, wanted int64) {
	c.ahead = min(2*c.ahead, mostAhead)
	if c.stream == nil || c.stream.at != at {
		c.ahead = leastAhead
	}
	c.dropStream()
	c.stream = &stream{source: c, at: at, end: min(at+max(wanted, c.ahead), c.size)}
	c.stream.ctx, c.abort = context.WithCancel(c.alive)
}

// stream reads a range of plain bytes through one request.
type stream struct {
	ctx     context.Context
	source  *Copy
	at, end int64

	body   io.ReadCloser
	whole  bool // it starts with the first frame
	buffer []byte
	plain  []byte // from at on
	err    error
}

func (s *stream) Read(dst []byte) (int, error) {
	if s.at == s.end {
		return 0, io.EOF
	}
	if len(s.plain) == 0 && s.err == nil {
		s.err = s.next()
	}
	n := copy(dst, s.plain[:min(int64(len(s.plain)), s.end-s.at)])
	s.at, s.plain = s.at+int64(n), s.plain[n:]
	return n, s.err
}

func (s *stream) next() error {
	c, index := s.source, s.at/frameSize
	if s.body == nil {
		if s.at < 0 || s.at > s.end || s.end > c.size {
			return fault.New(fault.InvalidRange, "the range lies outside the object")
		}
		target, err := c.pools.pool(c.remote.Pool)
		if err != nil {
			return err
		}
		from, to := index*storedFrame, min((s.end+frameSize-1)/frameSize*storedFrame, c.storedSize())
		if s.body, err = target.Read(s.ctx, c.remote.Key, from, to-from); err != nil {
			return c.pools.explainRead(c.remote, c.owner, err)
		}
		c.pools.damage.Clear(missing.of(c.remote))
		s.buffer, s.whole = make([]byte, storedFrame), index == 0
	}
	stored := s.buffer[:c.plainLength(index)+tagSize]
	if err := s.fill(stored); err != nil {
		return err
	}
	plain, err := c.open(index, stored)
	if err != nil {
		return c.pools.lost(c.remote, c.owner, altered)
	}
	s.plain = plain[s.at%frameSize:]
	if s.whole && (index+1)*frameSize >= c.size {
		c.pools.forgetLosses(c.remote)
	}
	return nil
}

// fill reads one frame. Unlike io.ReadFull, it tells an answer that is complete but
// too short from a connection that broke.
func (s *stream) fill(frame []byte) error {
	c := s.source
	for len(frame) > 0 {
		n, err := s.body.Read(frame)
		switch frame = frame[n:]; {
		case err == nil || len(frame) == 0:
		case err == io.EOF:
			return c.pools.lost(c.remote, c.owner, cutShort)
		default: // not wrapped: nobody may take it for the end of the object
			return fault.Newf(fault.Unavailable, "the cloud pool %q broke off at byte %d", c.remote.Pool, s.at)
		}
	}
	return nil
}

func (s *stream) Close() error {
	if s.body == nil {
		return nil
	}
	return s.body.Close()
}
