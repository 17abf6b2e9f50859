package chunks

import (
	"sync"

	"github.com/basaltstore/basalt/disk/buffer"
)

const (
	// maxHotFrames is the longest read whose frames are kept. Longer ones are
	// streams, which would only push out what is read again.
	maxHotFrames = 4
	// hotReadBytes is up to where a read of a hot chunk is widened. A drive
	// takes about as long for this as for one block, and a small range that
	// straddles two reads stays within 96 KiB.
	hotReadBytes = 48 << 10
	sheetBytes   = 2 << 20
	// A chunk takes this many times the size of its index, so that the heap holds a small share.
	indexWeight = 16
)

// hotFrames keeps the stored frames of small reads, in memory that it borrows
// from the clients' buffers. It is a log: frames are appended to the newest
// sheet, and the oldest sheet goes whole. Chunks never change and their ids are
// never used again, so nothing in it goes stale.
type hotFrames struct {
	pool *buffer.Pool

	mu     sync.Mutex
	chunks map[ID]*hotChunk
	sheets []*sheet // oldest first
	// The sheets hold the positions from tail on, and head is the next. No position is zero.
	tail, head int64
}

type hotChunk struct {
	positions []int64 // of each frame
	newest    int64
}

type sheet struct {
	copying sync.RWMutex // shared by those who copy in or out; taken under hotFrames.mu
	buffer  *buffer.Buffer
	chunks  []ID
}

func newHotFrames(pool *buffer.Pool) *hotFrames {
	h := &hotFrames{pool: pool, chunks: make(map[ID]*hotChunk), tail: sheetBytes, head: sheetBytes}
	pool.SetBorrower(h.giveBack)
	return h
}

// open returns the memory from a position to the end of its sheet, which stays until copying is unlocked.
func (h *hotFrames) open(position int64) (*sheet, []byte) {
	s := h.sheets[(position-h.tail)/sheetBytes]
	s.copying.RLock()
	return s, s.buffer.Bytes()[position%sheetBytes:]
}

// get fills w, and reports whether all of its frames were there. They are not verified.
func (h *hotFrames) get(w window) bool {
	var sheets [maxHotFrames]*sheet
	var frames [maxHotFrames][]byte
	h.mu.Lock()
	hot := h.chunks[w.chunk.id]
	for i := w.first; i < w.end; i++ {
		if hot == nil || hot.positions[i] < h.tail {
			h.mu.Unlock()
			return false
		}
	}
	for i, position := range hot.positions[w.first:w.end] {
		sheets[i], frames[i] = h.open(position)
	}
	h.mu.Unlock()
	for i := range w.end - w.first {
		copy(w.frames(w.first+i, w.first+i+1), frames[i])
		sheets[i].copying.RUnlock()
	}
	return true
}

// widen returns the frames that are worth reading along with [first, end): none
// unless the chunk has been read lately, and then its neighbours that are not here.
func (h *hotFrames) widen(c *Chunk, first, end int) (int, int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	hot := h.chunks[c.id]
	if hot == nil {
		return first, end
	}
	for end < c.Frames() && hot.positions[end] < h.tail && c.Room(first, end+1-first) <= hotReadBytes {
		end++
	}
	for first > 0 && hot.positions[first-1] < h.tail && c.Room(first-1, end+1-first) <= hotReadBytes {
		first--
	}
	return first, end
}

// put keeps the frames of w, which have been verified, if there is memory for them.
func (h *hotFrames) put(w window) {
	c, frames := w.chunk, w.frames(w.first, w.end)
	h.mu.Lock()
	size := len(frames)
	if h.chunks[c.id] == nil {
		size = max(size, indexWeight*(80+8*c.Frames()))
	}
	position, ok := h.reserve(int64(size))
	if !ok {
		h.mu.Unlock()
		return
	}
	s, memory := h.open(position)
	h.mu.Unlock()
	copy(memory, frames)
	s.copying.RUnlock()

	h.mu.Lock()
	defer h.mu.Unlock()
	if position < h.tail {
		return
	}
	hot := h.chunks[c.id]
	if hot == nil {
		hot = &hotChunk{positions: make([]int64, c.Frames())}
		h.chunks[c.id] = hot
	}
	if position/sheetBytes > hot.newest/sheetBytes {
		s.chunks, hot.newest = append(s.chunks, c.id), position
	}
	for i := w.first; i < w.end; i++ {
		hot.positions[i] = position + int64(c.Offset(i)-c.Offset(w.first))
	}
}

// reserve finds room in the newest sheet, or in another that it borrows or empties.
func (h *hotFrames) reserve(size int64) (position int64, ok bool) {
	if size > sheetBytes {
		return 0, false
	}
	if end := h.tail + int64(len(h.sheets))*sheetBytes; h.head+size > end {
		b := h.pool.Borrow(sheetBytes)
		if b == nil {
			b = h.dropOldest()
		}
		if b == nil {
			return 0, false
		}
		h.sheets, h.head = append(h.sheets, &sheet{buffer: b}), end
	}
	h.head += size
	return h.head - size, true
}

// dropOldest returns the memory of the oldest sheet, or nil if there is none.
func (h *hotFrames) dropOldest() *buffer.Buffer {
	if len(h.sheets) == 0 {
		return nil
	}
	s := h.sheets[0]
	s.copying.Lock()
	defer s.copying.Unlock()
	h.sheets, h.tail = h.sheets[1:], h.tail+sheetBytes
	h.head = max(h.head, h.tail)
	for _, id := range s.chunks {
		if hot := h.chunks[id]; hot != nil && hot.newest < h.tail {
			delete(h.chunks, id)
		}
	}
	return s.buffer
}

func (h *hotFrames) giveBack() bool {
	h.mu.Lock()
	b := h.dropOldest()
	h.mu.Unlock()
	b.Release()
	return b != nil
}

func (h *hotFrames) close() {
	for more := true; more; {
		more = h.giveBack()
	}
}
