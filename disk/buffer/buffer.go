// Package buffer hands out the memory that drives read into and write from:
// aligned for direct I/O, off the Go heap, and inside one byte budget.
//
// Whoever holds a buffer must never block for a second one, or two such
// callers can wait for each other for ever. Take all that is needed at once,
// or use [Pool.TryGet].
package buffer

import (
	"fmt"
	"math/bits"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Alignment is the boundary on which every buffer starts.
const Alignment = 4096

// hugePage is the size of a transparent huge page. A buffer that starts on one
// reaches the drive as a few long segments instead of hundreds of pages.
const hugePage = 2 << 20

// Buffer is a run of aligned memory with one owner. It is not zeroed: it holds
// whatever its last owner left there, so padding must be cleared before it is stored.
type Buffer struct {
	pool        *Pool
	mapping     []byte // what the kernel gave
	memory      []byte // the aligned part, as long as the size class
	length      int
	held        bool
	quarantined bool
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
func (b *Buffer) Quarantine() {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	b.quarantined = true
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

// allocate maps size bytes for a buffer that has none yet.
func (b *Buffer) allocate(size int) error {
	slack := 0
	if size >= hugePage {
		slack = hugePage
	}
	mapping, err := unix.Mmap(-1, 0, size+slack, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("map a buffer of %d bytes: %w", size, err)
	}
	b.mapping, b.memory = mapping, mapping
	if slack > 0 {
		b.memory = align(mapping, hugePage, size)
		_ = unix.Madvise(b.memory, unix.MADV_HUGEPAGE) // a kernel without huge pages is only slower
	}
	return nil
}

// free returns the buffer's pages to the kernel.
func (b *Buffer) free() {
	// Unmapping fails only when it would split the process into too many
	// mappings, and then dropping the pages does as well.
	if b.quarantined || unix.Munmap(b.mapping) != nil {
		_ = unix.Madvise(b.mapping, unix.MADV_DONTNEED)
	}
	b.mapping, b.memory = nil, nil
}
