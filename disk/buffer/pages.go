package buffer

import (
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// hugePage is the size of a transparent huge page. A buffer that lies in one
// reaches the drive as a single segment instead of hundreds of pages.
const hugePage = 2 << 20

// pages cuts buffers from huge pages. It holds less than one of them unused.
type pages struct {
	mu   sync.Mutex
	rest []byte
}

func (p *pages) take(size int) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.rest) < size {
		length := (size + hugePage - 1) &^ (hugePage - 1)
		start, err := unix.MmapPtr(-1, 0, nil, uintptr(length+hugePage), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			return nil, fmt.Errorf("map a buffer of %d bytes: %w", size, err)
		}
		mapping := unsafe.Slice((*byte)(start), length+hugePage)
		skip := int(-address(mapping) & (hugePage - 1))
		for _, unused := range [][]byte{p.rest, mapping[:skip], mapping[skip+length:]} {
			unmap(unused)
		}
		p.rest = mapping[skip : skip+length]
		_ = unix.Madvise(p.rest, unix.MADV_HUGEPAGE) // a kernel without huge pages is only slower
	}
	// The kernel's pages may be larger than Alignment, and two buffers must not share one.
	page := unix.Getpagesize()
	whole := (size + page - 1) &^ (page - 1)
	memory := p.rest[:size:size]
	if p.rest = p.rest[whole:]; len(p.rest) == 0 {
		p.rest = nil
	}
	return memory, nil
}

func (p *pages) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	unmap(p.rest)
	p.rest = nil
}

// unmap returns pages to the kernel. That fails only when it would split the
// process into too many mappings, and then dropping them does as well.
func unmap(memory []byte) {
	if len(memory) > 0 && unix.MunmapPtr(unsafe.Pointer(&memory[0]), uintptr(len(memory))) != nil {
		drop(memory)
	}
}

func drop(memory []byte) { _ = unix.Madvise(memory, unix.MADV_DONTNEED) } // at worst they stay

// free gives up the buffer's pages.
func (b *Buffer) free() {
	if b.quarantined {
		drop(b.memory)
		if !slices.Contains(b.ends, nil) {
			go unmapAfter(b.ends, b.memory)
		}
	} else {
		unmap(b.memory)
	}
	b.memory = nil
}

func unmapAfter(ends []<-chan struct{}, memory []byte) {
	for _, ended := range ends {
		<-ended
	}
	unmap(memory)
}
