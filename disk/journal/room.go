package journal

import (
	"sync"
	"sync/atomic"
)

// roomStep is how far the size of a snapshot may change before the allocator is told.
const roomStep = 64 << 10

// room is the journal's claim on free space.
//
// Let L be what a snapshot would take now. One is due when the archive exceeds
// 2L and half a ring, so each frees at least as much as it writes. The journal
// keeps back enough to grow to that size, to write the snapshot beside the old,
// and to seal a ring meanwhile. So a full pool can always record deletes.
type room struct {
	known          atomic.Bool
	live           atomic.Int64 // L, as Admit was last told
	beforeSnapshot atomic.Pointer[int64]

	mu sync.Mutex // orders the calls of Keep
}

func (j *Journal) archiveLimit() int64 { return 2*j.room.live.Load() + j.ring.size()/2 }

// keepRoom tells the allocator what the journal may yet need.
func (j *Journal) keepRoom() {
	j.room.mu.Lock()
	defer j.room.mu.Unlock()
	growth := max(0, j.archiveLimit()-j.archive.bytes.Load())
	j.stripes.Space().Keep(growth + j.room.live.Load() + j.ring.size() + 3*roomStep)
}

// EmptyClaim is the room that the journal keeps back in a pool with no metadata.
func (j *Journal) EmptyClaim() int64 { return j.ring.size()/2 + j.ring.size() + 3*roomStep }

// Expect tells the journal about what a snapshot would take, before the first Admit does.
func (j *Journal) Expect(snapshotBytes int64) {
	before := j.room.live.Swap(snapshotBytes)
	if known := j.room.known.Swap(true); !known || before/roomStep != snapshotBytes/roomStep {
		j.keepRoom()
	}
}

// Admit says whether there is room for a change after which a snapshot would
// take at most snapshotBytes. One that is freeing may use the room that is kept
// back. It doesn't block, and one goroutine at a time may call it.
func (j *Journal) Admit(snapshotBytes int64, freeing bool) error {
	if err := j.Writable(); err != nil {
		return err
	}
	// While the ring can't be sealed, what is left of it is for deletes, whose
	// space may cure that. Its last eighth is for those already admitted.
	if err := j.ring.sealFailure.Load(); err != nil && (!freeing || j.ring.used.Load() > j.ring.size()/8*7) {
		return *err
	}
	if !freeing && (snapshotBytes > j.room.live.Load() || !j.room.known.Load()) {
		if err := j.stripes.Space().Admit(0); err != nil {
			return err
		}
	}
	j.Expect(snapshotBytes)
	return nil
}

// SnapshotDue reports whether a snapshot would free enough to be worth
// writing, or would replace a stripe that is beyond repair. It doesn't block.
func (j *Journal) SnapshotDue() bool {
	bloated := j.room.known.Load() && j.archive.bytes.Load() > j.archiveLimit()
	return (bloated || j.archive.broken.Load()) && j.Writable() == nil
}

// yieldsToSnapshot reports whether more segments might take the room that a running snapshot needs.
func (j *Journal) yieldsToSnapshot() bool {
	before := j.room.beforeSnapshot.Load()
	return before != nil && j.archive.bytes.Load() > *before && j.stripes.Space().Admit(0) != nil
}
