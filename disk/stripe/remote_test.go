package stripe

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// carry reaches the drives of a stripe, and notes in used which shards it is asked for.
func (f fixture) carry(s Stripe, used *Set) Carry {
	return func(op device.Op, transfers []Transfer) error {
		var requests []device.Request
		for _, x := range transfers {
			*used = used.With(x.Shard)
			requests = append(requests, device.Request{Device: f.Devices(s, s.All())[x.Shard], Op: op, Offset: x.Offset, Data: x.Data})
		}
		return f.pool.Do(requests)
	}
}

func TestRemoteWritesWhatThePoolReadsAndReadsFromAnyShardsThatSuffice(t *testing.T) {
	f, remote, random := newFixture(t, 6, 256<<20), NewRemote(4<<20), rand.New(rand.NewPCG(1, 2))
	defer remote.Close()
	for _, size := range []int{100, 40_000, 300_001, 1<<20 - 5000, MaxSize} {
		s, err := f.Reserve(size, usual())
		buf, failed := f.buffers.Get(t.Context(), buffer.RoundUp(size))
		if err = errors.Join(err, failed); err != nil {
			t.Fatal(err)
		}
		_, _ = f.random.Read(buf.Bytes())
		sums, err := remote.Write(t.Context(), s, buf, f.carry(s, new(Set)))
		if err != nil {
			t.Fatal(err)
		}
		for i, sum := range sums {
			s.Shards[i].Sum = sum
		}
		data := bytes.Clone(buf.Bytes())
		buf.Release()
		f.mustLoad(s, data[:size], 0)

		for range 40 {
			from := random.IntN(size) * random.IntN(2)
			offset, length := Span(from, max(from+1+random.IntN(size-from), size*random.IntN(2)))
			sources := random.Perm(len(s.Shards))[random.IntN(3):]
			var up Set
			for _, i := range sources {
				up = up.With(i)
			}
			got, used := buffer.Aligned(length), Set(0)
			err := remote.Read(t.Context(), s, sources, offset, got, f.carry(s, &used))
			if err != nil || !bytes.Equal(got, data[offset:][:length]) || used&^up != 0 {
				t.Fatalf("%d bytes at %d of %d, from the shards %b of %b: error %v", length, offset, size, used, up, err)
			}
		}
	}
}

func TestRemoteTakesNearParityForAWholeStripeButNotForARange(t *testing.T) {
	f, remote := newFixture(t, 6, 256<<20), NewRemote(4<<20)
	defer remote.Close()
	s, _ := f.write(1 << 20)
	for length, want := range map[int]Set{1 << 20: 0b110011, 1 << 19: 0b000011, block: 0b000001} {
		var used Set
		if err := remote.Read(t.Context(), s, []int{4, 5, 0, 1, 2, 3}, 0, buffer.Aligned(length), f.carry(s, &used)); err != nil || used != want {
			t.Errorf("%d bytes came from the shards %06b, and not %06b: error %v", length, used, want, err)
		}
	}
	if err := remote.Read(t.Context(), s, []int{3, 4, 5}, 0, buffer.Aligned(block), f.carry(s, new(Set))); !errors.Is(err, device.ErrGone) {
		t.Errorf("three shards of 4+2 gave %v", err)
	}
}
