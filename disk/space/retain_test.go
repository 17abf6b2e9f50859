package space

import "testing"

func TestRetainedPlaceStaysInUseAndHoldsUpNoOther(t *testing.T) {
	s := newSpace(0, 64<<20)
	read, other := mustAllocate(t, s, request(Client, 1, block)), mustAllocate(t, s, request(Client, 1, 2*block))
	hold := s.Hold()
	s.Free(read...) // between a reader's look at the record and its Retain
	first, second := hold.Retain(read), hold.Retain(read)
	hold.Release()
	s.Free(other...)
	if first(); used(s) != block {
		t.Fatalf("%d bytes are used, and not just the block that is being read", used(s))
	}
	if second(); used(s) != 0 {
		t.Fatalf("%d bytes are used after the last reader", used(s))
	}

	kept := mustAllocate(t, s, request(Client, 1, block))
	hold = s.Hold()
	hold.Retain(kept)()
	if hold.Release(); used(s) != block {
		t.Fatal("the end of a read has freed a place that is in use")
	}
}
