package stripe

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// ErrLost reports a stripe that has too few sound shards left.
var ErrLost = errors.New("more shards are lost than parity can replace")

// ErrUnreachable reports a stripe that can't be read without shards whose nodes are away.
var ErrUnreachable = fmt.Errorf("too few of a stripe's shards are within reach: %w", device.ErrUnreachable)

// Span returns the whole blocks that hold the bytes [from, to).
func Span(from, to int) (offset, length int) {
	offset = from &^ (block - 1)
	return offset, buffer.RoundUp(to) - offset
}

// Read fills dst, which is aligned and whole blocks, with the stripe's bytes
// from offset on. It reads only those blocks, and verifies nothing. It fails
// with device.ErrGone if the range calls for [IO.ReadAround]. After
// device.ErrTimeout, a drive may still write to dst.
func (io *IO) Read(s Stripe, offset int, dst []byte) error {
	stride := s.stride()
	requests := make([]device.Request, 0, len(dst)/stride+2)
	hedged := s.Parity() > 0
	for len(dst) > 0 {
		shard, skip := s.Shards[offset/stride], offset%stride
		if !io.prompt(shard.Drive) {
			if hedged = false; !io.Readable(s).Has(offset / stride) {
				return device.ErrGone
			}
		}
		n := min(len(dst), stride-skip)
		requests = io.appendRequests(requests, device.Read, shard.Place, skip, dst[:n])
		offset, dst = offset+n, dst[n:]
	}
	if hedged {
		hedge(requests)
	}
	if err := io.pool.Do(requests); err != nil {
		return cmp.Or(device.Abandoned(requests), err)
	}
	return nil
}

// Image is a stripe in memory. Release it before loading another.
type Image struct {
	// Damaged has the shards that were read and found wrong, or whose read failed.
	Damaged Set
	// Missing has the shards that were wanted from drives that can't be read.
	Missing Set
	// Stuck has those of Missing over which their drive hung, as it may over a bad sector.
	Stuck Set

	stripe Stripe
	buffer *buffer.Buffer
	// shards holds the same columns of each shard, back to back, and then some spares.
	shards [][]byte
	column int // the offset in each shard at which they start
	read   Set // the shards whose read succeeded
	away   Set // those of Missing whose drives have not failed
}

// Bytes returns the stripe's bytes, if it was loaded with its data shards.
func (m *Image) Bytes() []byte { return m.buffer.Bytes()[:m.stripe.Size] }

// Release gives the image's memory back.
func (m *Image) Release() { m.buffer.Release() }

// Load returns an image in which the shards in want are right. It reads only
// them, unless one is missing or fails its checksum. Then it reads the others
// too, and reconstructs.
func (io *IO) Load(ctx context.Context, s Stripe, want Set) (*Image, error) {
	return io.Fetch(ctx, s, want, want)
}

// Fetch is Load for a caller who needs only the shards in verify to be read. It works
// out the others rather than wait for a slow drive, as long as parity suffices.
func (io *IO) Fetch(ctx context.Context, s Stripe, want, verify Set) (*Image, error) {
	avoid := s.On(io.up) &^ io.Readable(s) &^ verify
	var stuck Set
	// Each attempt reads more than the one before.
	ask := want
	if want&avoid != 0 {
		ask = s.All() &^ avoid
	}
	for {
		m, err := io.gather(ctx, s, ask, 0, s.stride(), 0)
		if err != nil {
			return nil, err
		}
		stuck |= m.Stuck
		m.Stuck = stuck
		bad := m.Damaged | m.Missing | s.All()&^ask
		switch {
		case want&bad == 0 && ask == want:
			return m, nil
		case ask == s.All() || ask|avoid == s.All() && bad.Count() <= s.Parity():
			return io.complete(m, bad)
		case ask|avoid == s.All():
			ask = s.All()
		default:
			ask = s.All() &^ avoid
		}
		m.Release()
	}
}

// complete reconstructs the bad shards of an image that has all the others. If it fails, it releases the image.
func (io *IO) complete(m *Image, bad Set) (*Image, error) {
	s := m.stripe
	for i, shard := range s.Shards {
		if (m.Damaged & m.read).Has(i) {
			io.countDamage(shard.Drive)
		}
	}
	if bad == 0 {
		return m, nil
	}
	if err := io.restore(m, bad); err != nil {
		m.Release()
		return nil, err
	}
	return m, nil
}

func (io *IO) countDamage(id pool.DriveID) {
	if d := io.pool.Drive(id); d != nil {
		d.CountDamage()
	}
}

func (io *IO) restore(m *Image, bad Set) error {
	s := m.stripe
	if bad.Count() > s.Parity() && (bad&^m.away).Count() <= s.Parity() {
		return ErrUnreachable
	}
	if bad.Count() > s.Parity() {
		return fmt.Errorf("%w: of %d+%d, %d are damaged and %d are on missing drives",
			ErrLost, s.Data, s.Parity(), m.Damaged.Count(), m.Missing.Count())
	}
	if err := io.coders.reconstruct(m.shards, s.Data, s.All()&^bad, bad); err != nil {
		return err
	}
	for i := range s.Shards {
		if bad.Has(i) && !m.sound(i) {
			return fmt.Errorf("%w: shard %d fails its checksum when it is reconstructed", ErrLost, i)
		}
	}
	return nil
}

func (m *Image) sound(i int) bool {
	return Checksum(m.shards[i][:m.stripe.shardLength(i)]) == m.stripe.Shards[i].Sum
}

// gather reads width bytes from column on of each shard in want. If that is
// all of a shard, it is verified.
func (io *IO) gather(ctx context.Context, s Stripe, want Set, column, width, spares int) (*Image, error) {
	for stuck := Set(0); ; {
		buf, err := io.images.Get(ctx, (len(s.Shards)+spares)*width)
		if err != nil {
			return nil, err
		}
		m := &Image{stripe: s, buffer: buf, column: column, shards: make([][]byte, len(s.Shards)+spares)}
		for i := range m.shards {
			m.shards[i] = buf.Bytes()[i*width : (i+1)*width : (i+1)*width]
		}
		abandoned := io.readShards(m, want)
		if stuck |= m.Stuck; !device.Quarantine(abandoned, buf) {
			m.Stuck = stuck
			return m, nil
		}
		buf.Release()
	}
}

// appendColumns adds the requests that fill dst from a column of shard i on. What lies past its end is zeros.
func (io *IO) appendColumns(requests []device.Request, s Stripe, i, column int, dst []byte) []device.Request {
	n := max(0, min(len(dst), s.shardLength(i)-column))
	clear(dst[n:])
	return io.appendRequests(requests, device.Read, s.Shards[i].Place, column, dst[:n])
}

// readShards fails only if a drive hung, which then isn't asked again.
func (io *IO) readShards(m *Image, want Set) error {
	s, width := m.stripe, len(m.shards[0])
	m.Missing = want &^ s.On(io.up)
	m.read = want &^ m.Missing
	var requests []device.Request
	var ends [MaxData + MaxParity + 1]int // shard i has the requests from ends[i] to ends[i+1]
	for i := range s.Shards {
		if m.read.Has(i) {
			requests = io.appendColumns(requests, s, i, m.column, m.shards[i])
		}
		ends[i+1] = len(requests)
	}
	_ = io.pool.Do(requests) // each shard has its own outcome
	for i := range s.Shards {
		if err := device.FirstError(requests[ends[i]:ends[i+1]]); err != nil {
			m.read &^= 1 << i
			if io.pool.InGrid() && errors.Is(err, device.ErrGone) {
				m.Missing = m.Missing.With(i) // even if its node is back by now
			}
		}
		if device.Abandoned(requests[ends[i]:ends[i+1]]) != nil {
			m.Stuck = m.Stuck.With(i)
		}
	}
	if m.Stuck != 0 {
		return device.Abandoned(requests)
	}
	m.Missing |= want &^ m.read &^ s.On(io.up)
	if io.pool.InGrid() {
		m.away = m.Missing & s.On(func(id pool.DriveID) bool { return io.pool.Drive(id).Away() || io.up(id) })
	}
	m.Damaged = want &^ m.read &^ m.Missing
	for i := range s.Shards {
		if m.read.Has(i) && width == s.stride() && !m.sound(i) {
			m.Damaged = m.Damaged.With(i)
		}
	}
	return nil
}
