package chunks

import (
	"encoding/hex"
	"errors"
	"reflect"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

func TestGoldenRecord(t *testing.T) {
	const golden = "0103" + "03686f74" + "0000" + "e807" + "01aa" + "02" + "6401000000" + "c80102000000" + "010100ac02" + "09000000" + "04" + "0801"
	want := &Chunk{
		id: 7, shape: stripe.Shape{Class: "hot"}, plain: 1000, header: []byte{0xaa}, frames: []frame{{100, 1}, {300, 2}},
		stripe: stripe.Stripe{Size: 300, Data: 1, Shards: []stripe.Shard{
			{Place: space.Place{Drive: 4, Extents: []space.Extent{{Offset: 8 * 4096, Length: 4096}}}, Sum: 9},
		}},
	}
	record := want.encode(3)
	if got := hex.EncodeToString(record); got != golden {
		t.Errorf("encoded as %s", got)
	}
	if got, refs, err := decodeRecord(7, record); err != nil || refs != 3 || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded as %+v with %d references: %v", got, refs, err)
	}
	for n := range record {
		if _, _, err := decodeRecord(7, record[:n]); !errors.Is(err, fault.Damaged) {
			t.Errorf("cut to %d bytes: %v", n, err)
		}
	}
}

func TestTheCacheKeepsToItsBudgetAndNeverKeepsAnOldRecord(t *testing.T) {
	const budget = 64 << 10
	c := newCache(budget)
	c.addPending(&Chunk{id: 1})
	for id := ID(2); id < 10000; id++ {
		c.fill(&Chunk{id: id}, 0)
	}
	var held int64
	for i := range c.shards {
		held += int64(len(c.shards[i].young)+len(c.shards[i].old)) * new(Chunk).memory()
	}
	if pending, _ := c.get(1); held > budget || held < budget/2 || pending == nil {
		t.Errorf("%d bytes are held, and the pending chunk is %v", held, pending)
	}

	_, changes := c.get(2)
	c.forget(2)
	c.fill(&Chunk{id: 2}, changes)
	if stale, _ := c.get(2); stale != nil {
		t.Error("a record read before a change was kept after it")
	}
}
