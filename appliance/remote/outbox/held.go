package outbox

import (
	"crypto/sha256"
	"hash/maphash"
)

const (
	// maxListed is how many subjects a heldSet knows exactly.
	maxListed = 50_000
	// The size of a heldSet's Bloom filter, and the bits that a subject sets in it. With a
	// million subjects in the filter, one other subject in fifty is taken for one of them.
	filterBits, filterProbes = 8 << 20, 4
)

// subjectID stands for a subject of any length.
type subjectID [16]byte

func idOf(subject string) subjectID {
	sum := sha256.Sum256([]byte(subject))
	return subjectID(sum[:16])
}

// heldSet is the subjects whose messages must wait, because an earlier one has failed.
// It takes about 3 MiB at most, however many they are.
//
// Beyond maxListed the subjects go into a Bloom filter. A subject that the filter mistakes
// for a held one is delayed until the next retry, whose set has another seed. No bit is ever
// cleared, so once one of a subject's messages has been passed over, all its later ones are too.
type heldSet struct {
	listed map[subjectID]uint64 // the position of the message that failed
	filter []uint64
	seed   maphash.Seed

	first   uint64 // no message that is held has a lower position
	outages bool   // some message failed without being refused
}

func newHeldSet() *heldSet {
	return &heldSet{listed: map[subjectID]uint64{}, seed: maphash.MakeSeed()}
}

func (h *heldSet) empty() bool { return len(h.listed) == 0 && h.filter == nil }

func (h *heldSet) bits(id subjectID) (bits [filterProbes]uint32) {
	hash := maphash.Comparable(h.seed, id)
	for i := range bits {
		bits[i] = (uint32(hash) + uint32(i)*uint32(hash>>32)) % filterBits
	}
	return bits
}

func (h *heldSet) add(id subjectID, position uint64) {
	if h.empty() || position < h.first {
		h.first = position
	}
	if len(h.listed) < maxListed {
		h.listed[id] = position
		return
	}
	if h.filter == nil {
		h.filter = make([]uint64, filterBits/64)
	}
	for _, bit := range h.bits(id) {
		h.filter[bit/64] |= 1 << (bit % 64)
	}
}

// inFilter reports whether a subject may be one of those beyond the list.
func (h *heldSet) inFilter(id subjectID) bool {
	if h.filter == nil {
		return false
	}
	for _, bit := range h.bits(id) {
		if h.filter[bit/64]&(1<<(bit%64)) == 0 {
			return false
		}
	}
	return true
}
