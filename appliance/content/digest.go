package content

import (
	"bytes"
	"crypto/md5"
	"hash"
)

// pageSize is the unit in which a kernel writes a file back.
const pageSize = 4096

// digest takes the MD5 of a draft that is written from start to end. It is fed
// from sealed slabs in the background, and in the file's order, so writes that
// overtake each other on the way from the kernel don't spoil it.
type digest struct {
	hash hash.Hash     // nil once a byte that was already hashed has changed
	fed  int64         // how many bytes have been hashed, or are being hashed
	busy chan struct{} // closed when they have been hashed; nil if that never took a wait
	tail []byte        // the hashed bytes after the last whole page
}

func (g *digest) reset() { *g = digest{hash: md5.New()} }

func (g *digest) changed(offset int64) {
	if offset < g.fed {
		g.hash = nil
	}
}

// repeats returns how many of p's first bytes only write the last partial page
// again, as the kernel does when a file grows after it was written back.
func (g *digest) repeats(p []byte, offset int64) int {
	if g.hash != nil && offset == g.fed-int64(len(g.tail)) && bytes.HasPrefix(p, g.tail) {
		return len(g.tail)
	}
	return 0
}

// feed hashes what the sealed slabs hold of the bytes that come next.
func (g *digest) feed(o overlay, background bool) {
	if g.hash == nil {
		return
	}
	var parts [][]byte
	h, previous, done := g.hash, g.busy, make(chan struct{})
	for _, e := range o[o.from(g.fed):] {
		if e.offset != g.fed || e.slab == nil {
			break
		}
		part := e.slab.plain[e.skip:][:e.length]
		parts, e.slab.hashed, g.fed = append(parts, part), done, e.end()
		if n := int(g.fed % pageSize); n <= len(part) {
			g.tail = append(g.tail[:0], part[len(part)-n:]...)
		} else {
			g.tail = append(g.tail, part...)
		}
	}
	g.busy = done
	start(background, func() {
		defer close(done)
		await(previous)
		for _, part := range parts {
			_, _ = h.Write(part) // never fails
		}
	})
}

func (g *digest) sum(size int64) (sum [md5.Size]byte, known bool) {
	if g.hash == nil || g.fed != size {
		return sum, false
	}
	await(g.busy)
	return [md5.Size]byte(g.hash.Sum(sum[:0])), true
}

func start(background bool, work func()) {
	if background {
		go work()
	} else {
		work()
	}
}

func await(done chan struct{}) {
	if done != nil {
		<-done
	}
}
