package objects_test

import (
	"io"
	"testing"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// cost is what the drives have been asked to do.
type cost struct{ reads, writes uint64 }

func (b *bucket) costOf(request func()) (c cost) {
	total := func() (sum cost) {
		for _, d := range b.core.Pool.Drives() {
			sum = cost{sum.reads + d.Stats().Reads, sum.writes + d.Stats().Writes}
		}
		return sum
	}
	before := total()
	request()
	after := total()
	return cost{after.reads - before.reads, after.writes - before.writes}
}

func TestARequestCostsTheDrivesNoMoreThanItMust(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	const journal, shards = 3, 6
	for _, c := range []struct {
		name    string
		request func()
		want    cost
	}{
		{"a tiny PUT", func() { b.put("tiny", string(noise(1024))) }, cost{writes: journal}},
		{"a tiny GET", func() { b.read(call("tiny")) }, cost{}},
		{"a PUT of 1 MiB", func() { b.put("large", string(noise(1<<20))) }, cost{writes: shards + journal}},
		{"its GET", func() { b.read(call("large")) }, cost{reads: 4}},
	} {
		if got := b.costOf(c.request); got != c.want {
			t.Errorf("%s costs %+v, want %+v", c.name, got, c.want)
		}
	}
}

func TestSmallRequestsAllocateLittle(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	for i := range 300 {
		b.put("folder/"+string(rune('0'+i)), "bytes")
	}
	data := noise(1024)
	for _, c := range []struct {
		name    string
		request func() error
		most    float64
	}{
		{"PUT", func() error {
			_, err := b.Put(t.Context(), call("folder/key"), new(objects.Write), body(data))
			return err
		}, 80},
		{"GET", func() error {
			o, err := b.Open(call("folder/key"), nil)
			if err != nil {
				return err
			}
			defer o.Close()
			return o.Send(t.Context(), io.Discard, 0, o.Version.Size)
		}, 16},
		{"a listing of 300", func() error {
			_, err := b.List(call(""), objects.Listing{Max: objects.MaxPage})
			return err
		}, 80},
	} {
		if got := testing.AllocsPerRun(200, func() { b.must(c.request()) }); got > c.most {
			t.Errorf("%s allocates %v times, and may %v", c.name, got, c.most)
		}
	}
}
