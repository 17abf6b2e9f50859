// Package buffer hands out the memory that drives read into and write from:
// aligned for direct I/O, off the Go heap, and inside one byte budget.
//
// Whoever holds a buffer must never block for a second one, or two such
// callers can wait for each other for ever. Take all that is needed at once,
// or use [Pool.TryGet].
package buffer

import (
	"math/bits"
	"unsafe"
)

// Alignment is the boundary on which every buffer starts.
const Alignment = 4096

// Buffer is a run of aligned memory with one owner. It is not zeroed: it holds
// whatever its last owner left there, so padding must be cleared before it is stored.
type Buffer struct {
	pool        *Pool
	memory      []byte // as long as the size class
	length      int
	held        bool
	borrowed    bool
	quarantined bool
	// ends has the channels whose closing ends the quarantine. A nil one never does.
	ends []<-chan struct{}
}

// Bytes returns as many bytes as were asked for; the capacity may be greater.
// They must not be touched after Release.
func (b *Buffer) Bytes() []byte { return b.memory[:b.length] }

// Release gives the buffer back. Call it once; on a nil buffer it does nothing.
func (b *Buffer) Release() {
	if b != nil {
		b.pool.release(b)
	}
}

// Quarantine marks a buffer that a hung drive may still read or fill. Release
// then returns its pages and its share of the budget, but its addresses are
// never used again.
func (b *Buffer) Quarantine() { b.QuarantineUntil(nil) }

// QuarantineUntil is Quarantine, but gives up the addresses too once ended is closed.
func (b *Buffer) QuarantineUntil(ended <-chan struct{}) {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	b.quarantined, b.ends = true, append(b.ends, ended)
}

// Aligned returns n zeroed, aligned bytes on the Go heap, outside any budget.
// It suits small and rare I/O, such as labels, and needs no quarantine.
func Aligned(n int) []byte {
	return align(make([]byte, n+Alignment), Alignment, n)
}

// IsAligned reports whether p starts on a multiple of boundary, a power of two.
func IsAligned(p []byte, boundary int) bool {
	return address(p)&uintptr(boundary-1) == 0
}

// RoundUp returns the least multiple of Alignment that holds n bytes.
func RoundUp(n int) int { return (n + Alignment - 1) &^ (Alignment - 1) }

// Cost returns what a buffer of n bytes takes from a budget. Size classes are
// whole pages, four to each doubling, so that less than a quarter is wasted.
func Cost(n int) int {
	n = RoundUp(max(n, 1))
	step := max(Alignment, 1<<(bits.Len(uint(n-1))-3))
	return (n + step - 1) &^ (step - 1)
}

func address(p []byte) uintptr {
	return uintptr(unsafe.Pointer(unsafe.SliceData(p)))
}

func align(p []byte, boundary, n int) []byte {
	skip := int(-address(p) & uintptr(boundary-1))
	return p[skip : skip+n : skip+n]
}
