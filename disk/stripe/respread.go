package stripe

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// Verdict says how a stored stripe compares with one that would be written now, if no drive were down.
type Verdict uint8

// The verdicts, the gravest last.
const (
	Right   Verdict = iota
	Narrow          // it has fewer data shards than it could, and so takes more space
	Surplus         // it has more parity than its shape asks for
	Wide            // it has too many shards to be rebuilt without one of the failure domains
	Thin            // it has less parity than its shape asks for
	Crowded         // one failure domain has more of its shards than its parity covers
)

// Unsafe reports whether the stripe would not survive all that a new one does.
func (v Verdict) Unsafe() bool { return v >= Thin }

// ErrNoBetter says that the drives that have room can't give a stripe a better place than it has.
var ErrNoBetter = fmt.Errorf("%w: no better stripe fits", space.ErrFull)

// Judge compares stripes with the allocator's rules, each as it was when it was first needed. It is for one goroutine.
type Judge struct {
	io    *IO
	rules map[Shape]space.Rule
}

// Judge returns a judge that has not looked at the drives yet.
func (io *IO) Judge() *Judge { return &Judge{io, map[Shape]space.Rule{}} }

func (j *Judge) rule(class string, parity int) space.Rule {
	key := Shape{Class: class, Parity: parity}
	rule, known := j.rules[key]
	if !known {
		rule = j.io.Space().Rule(class, parity)
		j.rules[key] = rule
	}
	return rule
}

// Of judges a stripe that should have this shape.
func (j *Judge) Of(s Stripe, shape Shape) Verdict {
	var drives [MaxData + MaxParity]pool.DriveID
	for i, shard := range s.Shards {
		drives[i] = shard.Drive
	}
	most := j.rule(shape.Class, shape.Parity).Width
	switch {
	case !j.rule(shape.Class, s.Parity()).Allows(drives[:len(s.Shards)]):
		return Crowded
	case s.Parity() < shape.Parity:
		return Thin
	case most <= shape.Parity: // the class has too few drives for any new stripe
		return Right
	case s.Parity() > shape.Parity:
		return Surplus
	case len(s.Shards) > most && j.io.pool.InGrid():
		return Wide
	case s.Data < width(s.Size, shape, most):
		return Narrow
	}
	return Right
}

// Growth returns by how many bytes a stripe's shards would grow if it were written anew. It may be negative.
func (j *Judge) Growth(s Stripe, shape Shape) int64 {
	ideal := Stripe{Size: s.Size, Data: width(s.Size, shape, j.rule(shape.Class, shape.Parity).Width)}
	return int64(buffer.RoundUp(s.Size)+shape.Parity*ideal.stride()) - s.Bytes(s.All())
}

// Improve reserves a stripe that is better than old, which must not be Right, or fails with ErrNoBetter or the
// allocator's error. In a full pool it borrows from the room for repairs, as far as freeing old pays that back.
func (io *IO) Improve(old Stripe, shape Shape) (Stripe, error) {
	judge := io.Judge()
	before := judge.Of(old, shape)
	var err error
	for _, priority := range []space.Priority{space.Client, space.Repair} {
		var s Stripe
		if s, err = io.allocate(old.Size, shape, priority); errors.Is(err, space.ErrFull) {
			continue
		} else if err != nil {
			return Stripe{}, err
		}
		better := judge.Of(s, shape) <= Narrow && (before > Narrow || s.Data > old.Data)
		if better && (priority == space.Client || io.space.Repaid(s.Places(s.All()), old.Places(old.All()))) {
			return s, nil
		}
		io.Free(s, s.All())
		err = ErrNoBetter
	}
	return Stripe{}, err
}

// Refill writes the bytes of an image, loaded with its data shards, to a stripe that Improve has reserved for them.
// The shards are not flushed.
func (io *IO) Refill(ctx context.Context, s Stripe, image *Image, class string) error {
	clear(image.buffer.Bytes()[s.Size:buffer.RoundUp(s.Size)])
	return io.fill(ctx, s, image.buffer, class)
}
